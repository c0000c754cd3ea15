"""The live pipeline: intake writes the journal, and the placer folds it into moves."""
