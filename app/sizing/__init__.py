"""`size`: the least network on which every class meets its deadline at every site."""
