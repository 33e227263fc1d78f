"""The response, the random terms, and the working coordinates of each part."""
