"""`size`: the least network on which every class meets its deadline at every site.

Start at `search`, which finds a safe answer at once and then tightens it. It rests on these:

- `questions` turns what is asked for (subcarriers, a server's rate or a factor on the devices) into
  whole steps, of which a higher one is easier to pass. `bisection` finds the least that pass.
- `entrants` lists the policies to try.
- An `evaluation` is what is known of one network under one policy. `theory` fills in what needs no
  packets, and `sampling` simulates the rest, as far as `effort` allows. Both can judge `links` one
  by one.

`answer` and `grounds` put what was found into words and into the `result`. `size` is the command.
"""
