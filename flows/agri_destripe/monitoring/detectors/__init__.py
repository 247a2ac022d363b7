"""Each detector over time: `reading` finds the records, `numbers` matches them, and `changes` judges them."""
