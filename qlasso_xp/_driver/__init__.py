"""The drivers, which alone own stopping, screening, pools, progress and status.

A round is: pass over A, certify, screen, choose a pool, solve it. `checkpoint` and `steps` hold
those pieces as pure functions. `eager` strings them together with sizes chosen as it goes, and
`traced` with fixed sizes inside one compiled loop.

In the eager driver every array has a leading batch axis, unless there is only one problem. It is in
one of three places:

- the **device**, with A, for whatever has an entry for each candidate;
- the **state backend**, for supports, duals and certificates: the device too for a large batch, and
  otherwise the host;
- the **host**, for the few numbers that Python branches on.
"""
