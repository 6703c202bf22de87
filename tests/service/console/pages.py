"""The console over plain HTTP, as a browser with no script would use it."""

import html
import re
from html.parser import HTMLParser

import httpx

from tests.service.harness import Client, until


class Visitor(Client):
    def __init__(self, address):
        headers = {"Accept": "text/html", "Origin": str(address).rstrip("/")}
        super().__init__(address, headers=headers, follow_redirects=True)

    def page(self, path, **query):
        response = self.get(path, params=query or None)
        assert response.status_code == 200, words(response)
        return response

    def submit(self, path, **fields):
        """The page that a form leads to, once any question is agreed to and any job has ended."""
        response = self.post(path, data=fields)
        assert response.status_code == 200, words(response)
        if agreed := re.search(r'name="agreed" value="(\w+)"', response.text):
            return self.submit(path, **fields, agreed=agreed[1])
        url = response.url
        if "data-progress" in response.text:
            # Asking again and again would slow the job. A server with keys refuses this, and is asked so.
            self.get(url.path.replace("/console/", "/v1/"), params={"wait": 60})
            until(lambda: self.get(f"{url.path}/progress").json()["ended"], 120)
            response = self.page(str(url))
        return response

    def question(self, path, **fields):
        """What the console asks before it does what a form says."""
        response = self.post(path, data=fields)
        assert "Are you sure?" in response.text, words(response)
        return words(re.search(r'role="alert">(.*?)</p>', response.text, re.S)[1])

    def refusal(self, path, **fields):
        """What the console's script is told of a form that is refused: the message, and its first control."""
        problem = self.post(path, data=fields, headers={"Accept": "*/*", "X-Console": "1"}).json()
        return problem["detail"], next(iter(problem["controls"]), None)

    def tabs(self, path, **query):
        """Every tab of a model's page, by name, reached by the page's own links."""
        first = self.page(path, **query)
        bar = re.search(r'aria-label="Model">(.*?)</nav>', first.text, re.S)[1]
        found = [httpx.URL(html.unescape(address)) for address in re.findall('href="([^"]*)"', bar)]
        return {address.params["tab"]: self.page(address) for address in found}

    def follow(self, response, text):
        """The page behind the link with this text."""
        return self.page(html.unescape(re.search(rf'href="([^"#]*)[^>]*>{text}</a>', response.text)[1]))

    def drop(self, content, **fields):
        """The page that shows how a file was read."""
        response = self.post("/console/uploads", files={"file": ("file", content)}, data=fields)
        assert response.status_code == 200, words(response)
        return response


def console(portfolio):
    """The console's path for the API's."""
    return portfolio.replace("/v1/", "/console/")


def words(response):
    markup = response if isinstance(response, str) else response.text
    body = re.sub(r"<(style|title)>.*?</\1>|</?(code|strong)>", "", markup, flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def table(response, label):
    """The rows of a table, without its header."""
    body = re.search(rf'aria-label="{label}".*?<tbody>(.*?)</tbody>', response.text, re.S)[1]
    return [
        [words(cell) for cell in re.findall(r"<t[hd].*?</t[hd]>", row, re.S)]
        for row in body.split("<tr>")[1:]
    ]


class _Fields(HTMLParser):
    def __init__(self):
        super().__init__()
        self.forms, self.form, self.select = {}, {}, None
        self.offers, self.offered = {}, {}

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        if tag == "form":
            key = given.get("method", "get"), given["action"]
            self.form, self.offered = self.forms[key], self.offers[key] = {}, {}
        elif tag == "input":
            self.offered.setdefault(given["name"], []).append(given.get("value", ""))
            if given.get("type") != "checkbox" or "checked" in given:
                self.form[given["name"]] = given.get("value", "")
        elif tag == "select":
            self.select = given["name"]
        elif tag == "option":
            self.offered.setdefault(self.select, []).append(given["value"])
            if "selected" in given or self.select not in self.form:
                self.form[self.select] = given["value"]


def form(response, action):
    """What a page's form would send as it stands."""
    parser = _Fields()
    parser.feed(response.text)
    return parser.forms["post", action]


def offers(response, action):
    """Each field of a page's form, with the values that it offers."""
    parser = _Fields()
    parser.feed(response.text)
    return parser.offers["post", action]
