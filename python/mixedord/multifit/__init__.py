"""Many fits of one model: by group, in windows, over powers and over imputations."""
