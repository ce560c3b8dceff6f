"""The physics that the live network and catalogues share."""
