"""The objective: the blocks' losses plus penalties. It knows no solver."""
