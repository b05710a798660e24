"""One rank's rows, as the input gave them."""

from dataclasses import dataclass, field
from typing import Any

from hpcopt.arrays import Array
from hpcopt.datasets.coding.vocabulary import Vocabulary


@dataclass
class Coding:
    """How the input's words and feature ids became numbers. A model stores it, to read test files the same way.

    `settings` holds JSON values, such as the index base; `tables` holds arrays of numbers or text, such as
    renumbered ids. Both are the same on every rank.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Array] = field(default_factory=dict)

    def feature_names(self) -> Array | None:
        """Return a name for each feature of a table, or None where the data had no names or was hashed."""
        if self.settings.get("hash_bits") or not {"header", "indicators"} & self.tables.keys():
            return None
        names = Vocabulary(self.tables).names()
        names = names[self.tables["feature_ids"]] if "feature_ids" in self.tables else names
        return names if names.size == self.settings["features"] else None


@dataclass
class Shard:
    """Rows in CSR form. No row repeats a feature, and all numbers are finite."""

    indptr: Array  # int64, (rows + 1,), from 0
    indices: Array  # uint32
    values: Array  # float32 or float64
    labels: Array  # float64, (rows,); positions in `label_words` if that is set; zeros where the input has none
    row_ids: Array  # int64, (rows,), increasing: each row's position in the whole data set
    total_rows: int  # over all ranks
    features: int  # the same on every rank
    weights: Array | None = None  # float64, (rows,); None on all ranks or on none
    label_words: Array | None = None  # sorted, the same on every rank; None where labels are numbers
    coding: Coding = field(default_factory=Coding)
    source: str = "the data"  # names the input in messages
    disposable: bool = False  # nobody else holds `indices` and `values`, so a copy may release them as it goes
    offsets: Array | None = None  # float64, (rows,), added to the margins; None on all ranks or on none
    nonzeros: Array | None = None  # of each feature over all ranks, where zeros are left in a dense array
    dense_indices: Array | None = None  # while they are its `indices`, every row holds the same features in order

    @property
    def rows(self) -> int:
        return self.indptr.size - 1
