"""What decompositions and designs share: what is asked of the blocks, and their predictor."""
