"""SBL on the covariances of the last two seconds, with every microphone and off the grid.

One block is too short to resolve two sources within a beam, or to show a faint source with no
onset. This analysis needs no training, and the network cannot veto what it finds.

    schedule (history, background) -> analysis (selection, offgrid, beams, sources) -> detector

Throughout, B counts bands, N microphones and K sources.
"""
