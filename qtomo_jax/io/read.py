read = example = None
