"""Agree on a table's features over all threads and ranks, or match them with a model's."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.coding.fields import CODE, NUMBER
from hpcopt.datasets.coding.keys import UNCOUNTED, UNSEEN, places, union
from hpcopt.datasets.coding.levels import LevelCoder, check_room
from hpcopt.datasets.coding.spelling import in_order, respelled, taken, unlike_numbers
from hpcopt.datasets.coding.vocabulary import VOCABULARY_TABLES, Vocabulary
from hpcopt.datasets.coding.words import Words, spans_between
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.sharding.parcels import exchange
from hpcopt.datasets.source import Source, quoted
from hpcopt.errors import InputError
from hpcopt.team import Team

_NUMBERS_PER_STRAY_WORD = 50


class Agreement:
    """Building it is collective.

    `tables` describes the features. `numbers[k]` turns coder k's numbers into them, and is None where they are equal.
    """

    def __init__(
        self, coders: list[LevelCoder], source: Source, model: dict[str, Array] | None, team: Team, memory: int
    ) -> None:
        self._coders, self._source, self._team, self._fields = coders, source, team, coders[0].fields
        self._unseen = UNSEEN
        self.tables = dict(model or {key: one for key, one in source.tables.items() if key not in VOCABULARY_TABLES})
        self.numbers: list[Array] | None = None
        self.features: int | None = None
        self.not_utf8 = next((coder.not_utf8 for coder in coders if coder.not_utf8), None)
        missing = team.reduce(np.sum([coder.missing for coder in coders], axis=0))
        self.notes = [self._note_on(missing, model is None)] if missing.any() else []
        if coders[0].hashing or not (missing.any() or self._fields.categories or "indicators" in self.tables):
            return
        words, own = self._rank_words()
        levels, places_here = self._all_levels(words, memory, model is None)
        if model is None:
            self.tables |= _tables_of(levels, missing)
        vocabulary = Vocabulary(self.tables)
        features: list[dict[int, Array]] = [{} for _ in coders]  # by field, of each word of each coder
        for field, (text, bounds) in levels.items():
            found = np.arange(bounds.size - 1) if model is None else _positions(text, bounds, vocabulary.levels(field))
            by_word = np.empty(found.size, np.uint32)
            by_word[places_here[field]] = self._features_at(found, vocabulary.starts[field])
            for by_field, numbers in zip(features, own[field], strict=True):
                by_field[field] = by_word[numbers]
        self._cross(features, vocabulary, model is None)
        self.features = Vocabulary(self.tables).features
        self.numbers = [_numbers(*pair, vocabulary) for pair in zip(coders, features, strict=True)]

    def _note_on(self, missing: Array, training: bool) -> str:
        columns, fullest = np.count_nonzero(missing), self._source.title(int(missing.argmax()))
        where = f"{columns} columns, most of all {fullest}" if columns > 1 else fullest
        marked = ", and a feature `name=missing` marks them. To refuse them, give --missing refuse" * training
        return f"missing numbers: {missing.sum():,}, in {where}. They count as 0{marked}"

    def _rank_words(self) -> tuple[dict[int, Words], dict[int, list[Array]]]:
        """Return this rank's levels by field, and the place among them of each coder's words."""
        words = {field: Words() for field in self._fields.categories}
        own: dict[int, list[Array]] = {field: [] for field in words}
        for field, merged in words.items():
            for coder in self._coders:
                text, spans, guessed = respelled(*coder.words[field].joined(), self._fields.kinds[field] == CODE)
                coder.words[field] = Words()  # frees the memory
                own[field].append(merged.number(text, spans))
                self.not_utf8 = self.not_utf8 or guessed
        return words, own

    def _all_levels(
        self, words: dict[int, Words], memory: int, training: bool
    ) -> tuple[dict[int, tuple[Array, Array]], dict[int, Array]]:
        """Return all ranks' levels in order, and their places in `words`, to which they are added."""
        team, step = self._team, 1
        while step < team.size:  # up a tree, so that no rank holds a level more than twice
            sends = team.rank % (2 * step) == step
            parcel = {team.rank - step: {field: some.joined() for field, some in words.items()}} if sends else {}
            arrived = exchange(team, parcel)
            with team.together():
                for other in arrived or ():
                    for field, (text, bounds) in other.items():
                        words[field].number(text, spans_between(bounds))
                self._check_room(words, memory)
            step *= 2
        levels, orders = {}, {}
        with team.together():
            self._check_room(words, memory)
            for field, some in words.items() if team.rank == 0 else ():
                orders[field] = in_order(*some.joined(), self._fields.kinds[field] == CODE)
                levels[field] = taken(*some.joined(), orders[field])
                if training and field in self._source.guessed_words:
                    self._check_words(field, *levels[field])
        levels = team.broadcast(levels)
        for field, (text, bounds) in levels.items() if team.rank else ():
            orders[field] = words[field].number(text, spans_between(bounds))
        return levels, orders

    def _check_room(self, words: dict[int, Words], memory: int) -> None:
        try:
            check_room(words, memory)
        except Fault as fault:
            raise InputError(f"{self._source.name}: {fault.cause}") from None

    def _check_words(self, field: int, text: Array, bounds: Array) -> None:
        """A column that began with words may turn out to be numbers, each of which would be a level."""
        strays, source = unlike_numbers(text, bounds), self._source
        if 0 < strays.size * _NUMBERS_PER_STRAY_WORD < bounds.size:
            line, word = source.guessed_words[field]
            word = word or text[bounds[strays[0]] : bounds[strays[0] + 1]].tobytes().decode()
            raise InputError(
                f"{source.name}{f', {source.unit} {line}' if line else ''}: {source.title(field)} is {quoted(word)}, "
                f"but holds {bounds.size - 1 - strays.size:,} different numbers too. Leave cells without a number "
                "empty, or name the column in --categorical"
            )

    def _features_at(self, found: Array, first: int) -> Array:
        """Return the features at these positions from `first`. Each −1 gets a number of its own beyond all features."""
        features, unseen = found + first, np.flatnonzero(found < 0)
        features[unseen] = self._unseen + np.arange(unseen.size)
        self._unseen += unseen.size
        return features

    def _cross(self, features: list[dict[int, Array]], vocabulary: Vocabulary, training: bool) -> None:
        """Add the features of each coder's pairs. A pair's key is the features of its two levels."""
        known, met = _key(*vocabulary.pairs.T), list[Array]()
        for key, (one, other) in enumerate(self._fields.crossed.tolist(), self._fields.count):
            pairs = [coder.words[key].ids() for coder in self._coders]
            own = [
                _key(of[one][ids >> 32], of[other][ids & 0xFFFFFFFF]) for of, ids in zip(features, pairs, strict=True)
            ]
            everyone = union(own, self._team)
            found = sum(map(len, met)) + np.arange(everyone.size) if training else places(everyone, known)
            numbers = self._features_at(found, vocabulary.starts[-1])
            for by_field, keys in zip(features, own, strict=True):
                by_field[key] = numbers[np.searchsorted(everyone, keys)]
            met.append(everyone)
        if training and met:
            self.tables["pairs"] = np.column_stack(np.divmod(np.concatenate(met), 2**32)).astype(np.uint32)


def _key(first: Array, second: Array) -> Array:
    return first.astype(np.uint64) << 32 | second


def _tables_of(levels: dict[int, tuple[Array, Array]], missing: Array) -> dict[str, Array]:
    tables = {"indicators": (missing > 0).astype(np.uint8)}
    if levels:
        counts = np.zeros(missing.size, np.int64)
        counts[list(levels)] = [bounds.size - 1 for _, bounds in levels.values()]
        lengths = np.concatenate([[0], *(np.diff(bounds) for _, bounds in levels.values())])
        text = np.concatenate([text for text, _ in levels.values()])
        tables |= {"level_counts": counts, "level_text": text, "level_bounds": np.cumsum(lengths)}
    return tables


def _positions(text: Array, bounds: Array, known: tuple[Array, Array]) -> Array:
    """Return each level's position among the known ones, or −1."""
    words = Words()
    words.number(text, spans_between(bounds))
    met = words.number(known[0], spans_between(known[1]))
    found = np.full(words.count, -1)
    found[met] = np.arange(met.size)
    return found[: bounds.size - 1]


def _numbers(coder: LevelCoder, features: dict[int, Array], vocabulary: Vocabulary) -> Array:
    numbers, count, starts = np.empty(coder.count, np.uint32), coder.fields.count, vocabulary.starts[:-1]
    marked = (vocabulary.indicators > 0) & (coder.fields.kinds == NUMBER)
    numbers[:count], numbers[count : 2 * count] = starts, np.where(marked, starts + 1, UNCOUNTED)
    for key, found in features.items():
        numbers[coder.numbers[key].filled] = found
    return numbers
