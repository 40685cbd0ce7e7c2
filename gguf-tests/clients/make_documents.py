"""Writes small documents, sound and faulty, into the current folder.

With the argument `large` or `repeats`, also those that are past a limit.
"""

import struct
import sys
import zipfile
from email.message import EmailMessage
from pathlib import Path

MADE = Path(__file__).parent.parent / "documents"


def archive(name, files):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as out:
        for path, text in files.items():
            out.writestr(path, text)


def word(name, body):
    schemas = "http://schemas.openxmlformats.org"
    kind = f"{schemas}/officeDocument/2006/relationships/officeDocument"
    main = f'<Relationship Id="a" Type="{kind}" Target="word/document.xml"/>'
    links = f'xmlns="{schemas}/package/2006/relationships"'
    style = '<w:style w:styleId="Titre2"><w:name w:val="heading 2"/></w:style>'
    w = f'xmlns:w="{schemas}/wordprocessingml/2006/main"'
    archive(
        name,
        {
            "_rels/.rels": f"<Relationships {links}>{main}</Relationships>",
            "word/styles.xml": f"<w:styles {w}>{style}</w:styles>",
            "word/document.xml": f"<w:document {w}><w:body>{body}</w:body></w:document>",
        },
    )


def book(name, more):
    items = '<item id="a" href="../text/a%20b.xhtml"/><item id="z" href="z.xhtml"/>'
    spine = '<itemref idref="z"/><itemref idref="a"/>'
    files = {
        "mimetype": "application/epub+zip",
        "META-INF/container.xml": '<c><rootfile full-path="opf/book.opf"/></c>',
        "opf/book.opf": f"<package>{items}{spine}</package>",
        "text/a b.xhtml": "<html><body><p>Second.</p></body></html>",
        "opf/z.xhtml": "<html><head><title/></head><body><h1>First</h1></body></html>",
    }
    archive(name, files | more)


def pdf(name, pages, form="", page_keys=""):
    # The font G has a letter for no code from 128 up.
    fonts = "/F 3 0 R/G<</Subtype/Type1/BaseFont/X/Encoding<</Differences[128/q9]>>>>"
    resources = f"/Resources<</Font<<{fonts}>>/XObject<</X 4 0 R>>>>{page_keys}"
    kids = " ".join(f"{5 + 2 * page} 0 R" for page in range(len(pages)))

    def stream(text, keys=""):
        return f"<<{keys}/Length {len(text)}>>stream\n{text}\nendstream"

    objects = [
        "<</Type/Catalog/Pages 2 0 R>>",
        f"<</Type/Pages/Kids[{kids}]/Count {len(pages)}/MediaBox[0 0 600 800]>>",
        "<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>",
        stream(form, "/Subtype/Form/BBox[0 0 600 800]"),
    ]
    for text in pages:
        contents = f"/Contents {len(objects) + 2} 0 R"
        drawing = (
            stream("xxxx", "/Filter/FlateDecode") if text is None else stream(text)
        )
        objects += [f"<</Type/Page/Parent 2 0 R{resources}{contents}>>", drawing]
    body, table = "%PDF-1.4\n", ""
    for number, text in enumerate(objects, 1):
        table += f"{len(body):010} 00000 n \n"
        body += f"{number} 0 obj\n{text}\nendobj\n"
    size = len(objects) + 1
    table = f"xref\n0 {size}\n0000000000 65535 f \n{table}"
    end = f"trailer<</Size {size}/Root 1 0 R>>\nstartxref\n{len(body)}\n%%EOF\n"
    Path(name).write_text(body + table + end)


def says(text, x=50, y=700, font="F"):
    return f"BT /{font} 12 Tf {x} {y} Td ({text}) Tj ET "


def changed(name, source, part, old, new):
    with zipfile.ZipFile(MADE / source) as made:
        files = {path: made.read(path) for path in made.namelist()}
    assert old.encode() in files[part]
    archive(name, files | {part: files[part].replace(old.encode(), new.encode(), 1)})


def record(kind, layout="", *values):
    body = struct.pack(f"<{layout}", *values)
    return struct.pack("<HH", kind, len(body)) + body


def xls(name, cells, string=b"a"):
    """One sheet of these records, and one shared string, in a compound file."""
    start, end = record(0x809, "HH", 0x600, 5), record(0xA)
    strings = record(0xFC, f"IIHx{len(string)}s", 1, 1, len(string), string)
    sheet = record(0x85, "IxxBxc", len(start + strings + end) + 13, 1, b"A")
    book = start + sheet + strings + end + record(0x809, "HH", 0x600, 16)
    book += b"".join(cells) + end
    sectors = len(book) // 4096 + 2
    tables = sectors // 1000 + 1
    # The table of sectors comes first, then the directory, then the workbook.
    chain = [-3] * tables + [-2, *range(tables + 2, tables + sectors + 1), -2]
    header = bytes.fromhex("D0CF11E0A1B11AE1") + struct.pack(
        "<16x5H6x9i", 0x3E, 4, 0xFFFE, 12, 6, 1, tables, tables, 0, 4096, -2, 0, -2, 0
    )
    header += struct.pack(f"<{tables}i", *range(tables)).ljust(436, b"\xff")

    def entry(title, kind, child, first, size):
        title = f"{title}\0".encode("utf-16-le")
        layout = "<64sHBB3i36xiQ"
        return struct.pack(
            layout, title, len(title), kind, 1, -1, -1, child, first, size
        )

    root = entry("Root Entry", 5, 1, -2, 0)
    directory = root + entry("Workbook", 2, -1, tables + 1, sectors * 4096)
    Path(name).write_bytes(
        header.ljust(4096, b"\0")
        + struct.pack(f"<{len(chain)}i", *chain).ljust(tables * 4096, b"\xff")
        + directory.ljust(4096, b"\0")
        + book.ljust(sectors * 4096, b"\0")
    )


def shared(row, column):
    return record(0xFD, "HH6x", row, column)


def numbers(row, count):
    return record(0xBD, "H2x" + "2xI" * count + "H", row, *[6] * count, count - 1)


def repeats():
    """Small files in which one long text stands in so many places that it takes 2 GB."""
    long = "a" * 8000
    cells = (shared(row, column) for row in range(1000) for column in range(250))
    xls("repeats.xls", cells, long.encode())
    row = "<row>" + '<c t="s"><v>0</v></c>' * 250 + "</row>"
    changed("repeats.xlsx", "stock.xlsx", "xl/sharedStrings.xml", "Tool", long)
    sheet, end = "xl/worksheets/sheet1.xml", "</sheetData>"
    changed("repeats.xlsx", Path.cwd() / "repeats.xlsx", sheet, end, row * 1000 + end)


def mail():
    message, earlier = EmailMessage(), EmailMessage()
    message["From"], message["Subject"] = "Zoë <zoe@example.com>", "Счёт"
    message.set_content("Rent 900")
    message.add_alternative("<p>Rent<table><tr><td>May<td>900 €</table>", "html")
    talk = (MADE / "talk.pptx").read_bytes()
    message.add_attachment(talk, "application", "zip", filename="talk.pptx")
    message.add_attachment(b"\x89PNG\r\n\x1a\n", "image", "png", filename="logo.png")
    message.add_attachment("Grüße", charset="latin-1", filename="note.txt")
    earlier["Subject"] = "Old"
    earlier.set_content("Rent 750")
    message.add_attachment(earlier, filename="old.eml")
    Path("mail").write_bytes(bytes(message))


def layouts():
    field = "/Subtype/Widget/FT/Tx/Rect[90 696 200 712]/V(Alice)/AP<</N 4 0 R>>"
    box = "/Subtype/Widget/FT/Btn/Rect[36 676 46 686]/AS/Yes"
    labels = says("Name") + says("Paid", y=678)
    pdf("form", [labels], page_keys=f"/Annots[<<{field}>><<{box}>>]")
    rows = [("Parts", "2,100"), ("Labour", "300")]
    body = "".join(
        says(label, y=700 - 14 * row) + says(cost, 200, 700 - 14 * row)
        for row, (label, cost) in enumerate(rows)
    )
    frame = "40 670 300 70 re S 40 720 m 340 720 l S 300 670 m 300 740 l S "
    pdf("frame", [frame + says("Bill", y=725) + body])
    pdf("overlap", [says("Paid 1357") + says("2468", 83)])
    pdf("late", [says("One")])
    Path("late").write_text("A printer's line\n" + Path("late").read_text())


def large():
    word("swollen", " " * (129 << 20))
    word("deep", "<w:p>" * 99_999)
    word("many.docx", "<w:p/>" * 2_000_000)
    many = "<a/>" * 2_000_000
    sheet = "xl/worksheets/sheet1.xml"
    changed("many.xlsx", "stock.xlsx", sheet, "<row", f"{many}<row")
    changed("many.pptx", "talk.pptx", "ppt/slides/slide1.xml", "<a:p>", f"{many}<a:p>")
    changed("many.odp", "talk.odp", "content.xml", "<draw:page ", f"{many}<draw:page ")
    changed("many.epub", "lease.epub", "EPUB/text/ch001.xhtml", "<p>", f"{many}<p>")
    changed("many.odt", "lease.odt", "content.xml", "<text:h", f"{many}<text:h")
    far = '<row r="999999"><c r="XFD999999"><v>1</v></c></row></sheetData>'
    changed("far.xlsx", "stock.xlsx", sheet, "</sheetData>", far)
    xls("far.xls", [shared(0, 0), shared(65_535, 255)])
    xls("many.xls", (numbers(row, 256) for row in range(40_000)))
    row = "<table:table-row "
    repeated = f'{row}table:number-rows-repeated="99999999" '
    changed("far.ods", "stock.ods", "content.xml", row, repeated)
    pdf("busy", ["/X Do " * 2000], "0 0 9 9 re f " * 2000)
    Path("many.rtf").write_text("{\\rtf1" + "{" * 30_000_000)
    Path("many.html").write_text("<html>" + "<p>a" * 2_000_000)
    Path("slow.html").write_text("<html><p" + "".join(f" a{n}" for n in range(999_999)))
    Path("deep.html").write_text("<html>" + "<div>" * 99_999)
    header = "MIME-Version: 1.0\nContent-Type: message/rfc822\n\n"
    Path("many.eml").write_text("From: a@example.com\n" + header * 99_999)


def run(text):
    return f"<w:r><w:t>{text}</w:t></w:r>"


if __name__ == "__main__":
    heading = f'<w:p><w:pPr><w:pStyle w:val="Titre2"/></w:pPr>{run("Prices")}</w:p>'
    cells = "".join(f"<w:tc><w:p>{run(text)}</w:p></w:tc>" for text in ["tea", "3"])
    change = f"<w:p><w:del>{run('old')}</w:del><w:ins>{run('new')}</w:ins></w:p>"
    word("prices", f"{heading}<w:tbl><w:tr>{cells}</w:tr></w:tbl>{change}")
    book("book", {})
    book("locked", {"META-INF/encryption.xml": '<e URI="opf/z.xhtml"/>'})
    archive("other", {"a.txt": "a"})
    pdf("paper", [says("One"), "", says("Two"), None, says(r"a\200b", font="G")])
    pdf("circle", [says("One") + "/X Do"], "/X Do")
    pdf("ruined", [None])
    changed("torn", "talk.pptx", "ppt/slides/slide2.xml", "<p:cSld>", "<p:cSld><<")
    book(
        "sloppy",
        {"text/a b.xhtml": "<html><body><p>One<br>42<br>Two</p></body></html>"},
    )
    mail()
    layouts()
    if sys.argv[1:] == ["large"]:
        large()
    if sys.argv[1:] == ["repeats"]:
        repeats()
