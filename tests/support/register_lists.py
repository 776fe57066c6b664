"""Looking at the tags that a register list gives."""


def keys(tags, *names):
    return [
        tuple(tag.get(name) for name in names) if len(names) > 1 else tag.get(*names)
        for tag in tags.values()
    ]
