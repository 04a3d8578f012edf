"""Reading a page back as a browser would."""

from html.parser import HTMLParser


class Page(HTMLParser):
    """A page's tags with their attributes, and its pieces of text."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def names(self):
        return {tag for tag, _ in self.tags}
