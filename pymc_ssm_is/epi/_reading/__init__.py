"""Read a user's tables. An untidy one gives the clean one with a note, or an error with the cause.

- `messages`: how a cell is named, and how the user is told.
- `dates`: a column of labels as dates.
- `columns`: what the name of a column says that it holds.
- `layout`: where in a table its dates and regions are.
- `tables`: a table of numbers or counts over regular times. Every builder starts here.
- `regions`: a table by region, in the order of the cases.
- `triangles`: a reporting triangle.
- `releases`: the days or weeks on which a triangle got no reports at all.
- `weights`: a generation time or a delay.
- `baseline`: a rough level of daily counts, against which single days are judged.
- `gaps`: the days without a report, and which of them were made up later.
- `imports`: imported cases, by their day of infection.
- `reports`: all that `renewal` and `cori` know of their cases.
"""
