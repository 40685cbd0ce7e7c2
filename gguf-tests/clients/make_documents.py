"""Writes small documents, sound and faulty, into the current folder."""

import zipfile
from pathlib import Path


def archive(name, files):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as out:
        for path, text in files.items():
            out.writestr(path, text)


def word(name, body):
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    main = f'<Relationship Type="{kind}/officeDocument" Target="word/document.xml"/>'
    style = '<w:style w:styleId="Titre2"><w:name w:val="heading 2"/></w:style>'
    archive(
        name,
        {
            "_rels/.rels": f"<Relationships>{main}</Relationships>",
            "word/styles.xml": f'<w:styles xmlns:w="w">{style}</w:styles>',
            "word/document.xml": f'<w:document xmlns:w="w"><w:body>{body}</w:body></w:document>',
        },
    )


def book(name, more):
    items = '<item id="a" href="../text/a%20b.xhtml"/><item id="z" href="z.xhtml"/>'
    spine = '<itemref idref="z"/><itemref idref="a"/>'
    files = {
        "META-INF/container.xml": '<c><rootfile full-path="opf/book.opf"/></c>',
        "opf/book.opf": f"<package>{items}{spine}</package>",
        "text/a b.xhtml": "<html><body><p>Second.</p></body></html>",
        "opf/z.xhtml": "<html><head><title/></head><body><h1>First</h1></body></html>",
    }
    archive(name, files | more)


def pdf(name, pages, form=""):
    resources = "/Resources<</Font<</F 3 0 R>>/XObject<</X 4 0 R>>>>"
    kids = " ".join(f"{5 + 2 * page} 0 R" for page in range(len(pages)))

    def stream(text, keys=""):
        return f"<<{keys}/Length {len(text)}>>stream\n{text}\nendstream"

    objects = [
        "<</Type/Catalog/Pages 2 0 R>>",
        f"<</Type/Pages/Kids[{kids}]/Count {len(pages)}/MediaBox[0 0 600 800]>>",
        "<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>",
        stream(form, "/Subtype/Form"),
    ]
    for text in pages:
        contents = f"/Contents {len(objects) + 2} 0 R"
        objects += [f"<</Type/Page/Parent 2 0 R{resources}{contents}>>", stream(text)]
    body, table = "%PDF-1.4\n", ""
    for number, text in enumerate(objects, 1):
        table += f"{len(body):010} 00000 n \n"
        body += f"{number} 0 obj\n{text}\nendobj\n"
    size = len(objects) + 1
    table = f"xref\n0 {size}\n0000000000 65535 f \n{table}"
    end = f"trailer<</Size {size}/Root 1 0 R>>\nstartxref\n{len(body)}\n%%EOF\n"
    Path(name).write_text(body + table + end)


def says(text):
    return f"BT /F 12 Tf 50 700 Td ({text}) Tj ET"


def run(text):
    return f"<w:r><w:t>{text}</w:t></w:r>"


if __name__ == "__main__":
    heading = f'<w:p><w:pPr><w:pStyle w:val="Titre2"/></w:pPr>{run("Prices")}</w:p>'
    cells = "".join(f"<w:tc><w:p>{run(text)}</w:p></w:tc>" for text in ["tea", "3"])
    change = f"<w:p><w:del>{run('old')}</w:del><w:ins>{run('new')}</w:ins></w:p>"
    word("prices", f"{heading}<w:tbl><w:tr>{cells}</w:tr></w:tbl>{change}")
    word("swollen", " " * (129 << 20))
    word("deep", "<w:p>" * 99_999)
    book("book", {})
    book("locked", {"META-INF/encryption.xml": '<e URI="opf/z.xhtml"/>'})
    archive("other", {"a.txt": "a"})
    pdf("paper", [says("One"), "", says("Two")])
    pdf("circle", [says("One") + " /X Do"], "/X Do")
    pdf("panic", ["BT /Missing 12 Tf (a) Tj ET"])
