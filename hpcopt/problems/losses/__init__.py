"""One loss a file, imported and compiled only when a run uses it.

With y the target, m the row's margins and u its slopes (both pointers to `classes` numbers), and t the loss's one
parameter, a module defines:

    evaluate(y, m, u, classes, t)     write ∂loss/∂m to u and return the loss
    conjugate(y, u, classes, t)       return loss*(u) = max over m of u·m − loss(m)
    ascend(y, m, u, q, classes, t)    replace u by argmax over v of v·m − loss*(v) − (q/2)·‖v − u‖², and return about
                                      loss(m) + loss*(u) − u·m as it was; several margins may be overwritten
    bend(y, m, t)                     return the second derivative, for a smooth loss of one margin

`loss_loops` puts each in a loop over rows, unless the module has such a loop of its own, as `ascend_rows`.
"""
