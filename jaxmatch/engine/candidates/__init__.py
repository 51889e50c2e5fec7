"""Sources of candidates: ranges of the records in which a match may begin.

A source looks at one segment, and gives a `Proposal` for each pattern. It may propose too much,
since the scan has the last word, but it must cover every match. There are three:

- `everywhere` proposes every position, and so gives a dense scan.
- `sketch` reads the Fourier sketch. It proposes the surroundings of each peak, and all of any block
  in which it could have missed a match.
- `fold` does the same for `find`, from the data itself, with no sketch to build.

To add a source, implement `ranges.Proposal`, and let `Search` choose it. `ranges.RangeFinder` turns
stream positions and blocks into candidates for it.
"""
