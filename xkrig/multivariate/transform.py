def with_transform(result, source):
    return result
