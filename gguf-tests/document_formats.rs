//! Each format gives the text that its reader sees. `documents/make` made the files there from the texts in `documents/sources`.

use std::{collections::HashMap, fs, path::Path};

use ripple_llama::internal::{ReadAs, Text, read_file, read_stream};

use crate::support::*;

fn text(path: impl AsRef<Path>) -> Text {
    read_file(path.as_ref(), ReadAs::Document).unwrap()
}

fn decode(bytes: &[u8]) -> Result<Text, ripple_llama::Error> {
    read_stream(bytes, Path::new("it"), ReadAs::Document)
}

/// Each run of lines is one line, but for a table's rows, which lose their empty cells at the end.
fn flowed(text: &str) -> String {
    let line = |line: &str| match line.starts_with('|') {
        true => format!("\n{} |\n", line.trim_end_matches([' ', '|'])),
        false => format!("{line} "),
    };
    text.lines().filter(|line| !line.is_empty()).map(line).collect::<String>().replace("\n\n", "\n")
}

fn has_in_order(path: &Path, passages: &[&str]) {
    let Text { content, notices, .. } = text(path);
    assert!(notices.iter().all(|notice| notice.contains("web page")), "{notices:?}");
    let content = flowed(&content);
    passages.iter().fold(&*content, |rest, passage| match rest.split_once(passage) {
        Some((_, rest)) => rest,
        None => panic!("{} lacks {passage:?}, or has it too early:\n{content}", path.display()),
    });
}

fn made_has(name: &str, passages: &[&str]) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("gguf-tests/documents");
    has_in_order(&folder.join(name), passages);
}

#[test]
fn a_lease_keeps_its_clauses_powers_fractions_notes_and_scripts() {
    for name in [".docx", ".odt", ".rtf", ".epub", ".pdf", "-gs.pdf"] {
        let (mark, share) = match name {
            ".pdf" | "-gs.pdf" => ("^1", "3/4"),
            ".epub" => ("^1", r"$\frac{3}{4}$"),
            _ => ("[^1]", r"$\frac{3}{4}$"),
        };
        let name = format!("lease{name}");
        made_has(&name, &[mark, "The key costs 35 to replace."]);
        made_has(
            &name,
            &[
                &format!("1 Terms The tenant takes the boathouse from 1 March 2027.{mark} Its"),
                "has 48 m^2, and the tank holds 2 × 10^6 litres of H_2O. This is the 3rd lease, and all of it binds.",
                "7. Rent is 1,250.50 a month. 8. Pets are not allowed. 9. Notice takes 90 days.",
                &format!("a share of {share} of the repairs."),
                "2 Fees \n| Item | Count | Price | Remark |\n| Mooring | 12 | 340.00 | yearly |\n| Crane |  | 75.25 |\n\
                 | Paint | 3 |  | blue |\n| Refund | 1 | -18.40 | once |\n",
                "3 Signs Причал 14 закрыт зимой. 倉庫は金曜日に開きます。 המחסן פתוח 24 שעות",
            ],
        );
    }
}

#[test]
fn headings_keep_their_numbers_and_merged_cells_their_columns() {
    for kind in ["docx", "odt", "rtf", "pdf"] {
        made_has(
            &format!("rules.{kind}"),
            &[
                "4. Boats",
                "4.1 Speed (a) Keep below 6 knots. (b) Stay 30 metres from swimmers.",
                "4.2 Lights Every boat that is out after dusk shows a white lamp, which can be seen from 2 miles away. A boat",
                "5. Fines \n| Rule | Time | Fine |\n| Speed | first | 80 |\n",
                " | second | 240 |\n| Most |  | 320 |\n",
            ],
        );
    }
}

#[test]
fn sheets_have_their_names_and_numbers_as_they_are_shown() {
    for kind in ["xlsx", "xls", "ods", "pdf"] {
        let places = match kind {
            "pdf" => ["[page 1]", "[page 2]"],
            _ => ["[sheet Stock]", "[sheet Склад]"],
        };
        let stock = "| Tool | Count | Price | Tax | Bought |\n| Rake | 4 | 1,234.50 | 7.5% | 2026-03-09 |\n\
            | Hoe |  | -20.00 |  | 2025-12-31 |\n| Spade | 27 |  | 20.0% |\n| Total | 31 |\n";
        let towns = "| Город | Индекс |\n| Тверь | 00742 |\n";
        made_has(&format!("stock.{kind}"), &[places[0], stock, places[1], towns]);
    }
}

#[test]
fn slides_have_their_numbers_and_notes() {
    for (kind, place) in [("pptx", "slide"), ("odp", "slide"), ("pdf", "page")] {
        let notes = if kind == "pdf" { "" } else { " Notes: The frost came on 9 April." };
        made_has(
            &format!("talk.{kind}"),
            &[
                &format!("[{place} 1]"),
                "Apples rose by 17%",
                &format!("Each orchard has 10^4 trees{notes} [{place} 2]"),
                "| Orchard | 2025 | 2026 |\n| North | 410 | 455 |\n| South |  | 298 |\n| West | 122 |\n",
                &format!("[{place} 3]"),
                "3. Plant 600 pears 4. Sell 45 hives",
            ],
        );
    }
}

#[test]
fn columns_are_read_one_after_the_other_and_tables_row_by_row() {
    for (name, share) in [("news.pdf", "5/8"), ("sources/news.html", r"$\frac{5}{8}$")] {
        made_has(
            name,
            &[
                "carried 18,204 people in June, which is more than in any month since the new quay was opened.",
                "the season. The lighthouse will be painted in August.^1 Its lamp gives 1.5 × 10^{−3} lux at the far buoy",
                "| Quay | Boat | Trips | Remark |\n| East | Tern | 41 | laid up for two weeks in the spring |\n",
                " | Gull | 9 |\n| West | Auk |  | sold |\n| All |  | 50 |\n",
                "| Month | Paid in | Paid out | Balance |\n| May | 1,200.00 |  | 1,200.00 |\n| June |  | 310.75 | 889.25 |\n",
                &format!(
                    "4. Dredge 250 metres. 5. Mend 16 lamps. The tide turns after {share} of a day."
                ),
                "Η βάρκα φεύγει στις 7. 港は月曜日に休みです。 السفينة تغادر 15 مرة 1. The paint costs 2,900.",
            ],
        );
    }
    made_has(
        "tides.pdf",
        &[
            "reaches 4.2 metres at the outer breakwater on most days of the year. The second column",
            "stays below 3.8 metres",
            "| Day | High | Low |\n| Monday | 4.21 | 0.35 |\n| Tuesday |  | 0.48 |\n| Wednesday | 3.97 |\n",
            "[page 2] \n| Vessel | Petrel |\n| Draught | 2.6 |\n| Crew | 11 |\nPrinted on 3 May",
        ],
    );
}

#[test]
fn forms_frames_overlaps_and_email() {
    let sandbox = Sandbox::empty();
    sandbox.python("make_documents.py", &[]);
    for (name, passage) in [
        ("form", "Name Alice [x] Paid"),
        ("frame", "| Parts | 2,100 |\n| Labour | 300 |\n"),
        ("overlap", "Paid 1357 2468"),
        ("sloppy", "One 42 Two"),
        ("late", "[page 1] One"),
        ("circle", "[page 1] One"),
    ] {
        has_in_order(&sandbox.path(name), &[passage]);
    }
    let Text { content, notices, .. } = text(sandbox.path("mail"));
    let start = "From: Zoë zoe@example.com\nSubject: Счёт\n\nRent\n\n| May | 900 € |\n\n[attachment talk.pptx]\n[slide 1]\n";
    let end = "hives\n\n[attachment logo.png]\n(not read)\n\n[attachment note.txt]\nGrüße\n\n\
        [attachment old.eml]\nSubject: Old\n\nRent 750\n";
    assert!(content.starts_with(start) && content.ends_with(end), "{content}");
    assert!(matches!(&notices[..], [only] if only.contains("logo.png, that is not text")));
}

#[test]
fn a_note_is_no_email_and_a_page_has_its_own_encoding_and_styles() {
    for note in [
        "From: Ada\nTo: Ben\n\nNo mail program wrote this, nor is it a %PDF- file.\n",
        "Message-ID: 77\nStatus: failed\n\nMessage-ID: 78\nFrom: a@example.com\n",
    ] {
        assert_eq!(decode(note.as_bytes()).unwrap().content, note);
    }
    for (page, expected) in [
        (&b"<html>10<span style='vertical-align: super'>6</span>"[..], "10^6\n"),
        (b"<html>10<sup style='font: 9px/1 serif'>6</sup>", "10^6\n"),
        (b"<html><meta charset=iso-8859-15>\xA4900", "€900\n"),
        (b"<html><meta charset=utf-8>\xE2\x82\xAC900 \xFF.", "€900 \u{FFFD}.\n"),
        (b"<html><meta charset=iso-8859-1>\xE2\x82\xAC900", "€900\n"),
    ] {
        assert_eq!(decode(page).unwrap().content, expected);
    }
}

#[test]
fn a_bad_page_or_slide_costs_only_itself_and_is_named() {
    let sandbox = Sandbox::empty();
    sandbox.python("make_documents.py", &[]);
    let paper = text(sandbox.path("paper"));
    assert_eq!(paper.content, "[page 1]\nOne\n\n[page 3]\nTwo\n\n[page 5]\na\u{FFFD}b\n");
    let said = ["no text on page 2", "may be missing, on page 4", "1 in all, on page 5"];
    assert_eq!(paper.notices.len(), said.len());
    assert!(paper.notices.iter().zip(said).all(|(notice, said)| notice.contains(said)));
    let torn = text(sandbox.path("torn"));
    assert!(torn.content.contains("9 April.\n\n[slide 3]") && torn.notices[0].contains("slide2"));
}

#[test]
fn a_place_is_a_page_a_sheet_a_slide_or_a_line_of_the_right_file() {
    let sandbox = Sandbox::empty();
    sandbox.python("make_documents.py", &[]);
    sandbox.write("notes", "One\n\nTwo\n");
    let sheets = Path::new(env!("CARGO_MANIFEST_DIR")).join("gguf-tests/documents/stock.xlsx");
    let mut all = text(sheets).labelled("stock");
    for name in ["paper", "notes", "mail"] {
        all.join(text(sandbox.path(name)).labelled(name));
    }
    let places = |words: &str| -> Vec<String> {
        let places = all.content.match_indices(words).filter_map(|(at, _)| all.place(at));
        places.map(|at| format!("{}, {}", at.file, at.place)).collect()
    };
    assert_eq!(places("Two"), ["paper, page 3", "notes, line 3"]);
    assert_eq!(places("Тверь"), ["stock, sheet Склад"]);
    assert_eq!(places("North"), ["talk.pptx in mail, slide 2"]);
    assert_eq!(places("Grüße"), ["note.txt in mail, line 1"]);
    assert!(places("==>").is_empty());
}

#[test]
fn every_usual_way_to_save_a_text_gives_the_same_text() {
    let clean = "The café’s owner said “déjà vu” — twice.\nIt cost €5.\n";
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    for bytes in [
        windows.clone().into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(clean).0.into_owned(),
        clean.replace("It", "\0\0\0\0It").into_bytes(),
        clean.replace("twice", "\x1b[1;31mtwice\x1b[0m\x1b(B\x1b]0;title\x07").into_bytes(),
    ] {
        assert_eq!(decode(&bytes).unwrap().content, clean);
    }
    let japanese = "今日は朝から雨が降っていて、駅まで歩くのに時間がかかりました。\n";
    let guessed = decode(&encoding_rs::SHIFT_JIS.encode(japanese).0).unwrap();
    assert!(guessed.content == japanese && guessed.notices[0].contains("Shift_JIS"));
    let cut = decode(&japanese.as_bytes()[..20]).unwrap();
    assert!(cut.content == "今日は朝から\u{FFFD}" && cut.notices[0].contains("not valid UTF-8"));
    for (bytes, kind) in [
        (&b"\x89PNG\r\n\x1a\n"[..], "image/png"),
        (&[0; 99], "binary"),
        (&b"a\0".repeat(20), "UTF-16 with no byte order mark"),
        (b"\xFF\xFE\0\0a\0\0\0", "UTF-32"),
    ] {
        let message = decode(bytes).err().unwrap().to_string();
        assert!(message.contains(kind), "{message}");
    }
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn public_documents_give_their_right_text_or_their_reason() {
    let folder = data("documents");
    let words = |text: &str| -> Vec<String> {
        let words = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        words.map(str::to_lowercase).collect()
    };
    for name in ["latex.pdf", "libreoffice.pdf", "two-columns.pdf", "strict-format.docx"] {
        let expected = words(&fs::read_to_string(folder.join(format!("{name}.txt"))).unwrap());
        let (found, mut counts) = (words(&text(folder.join(name)).content), HashMap::new());
        expected.iter().for_each(|word| *counts.entry(word).or_insert(0_isize) += 1);
        found.iter().for_each(|word| *counts.entry(word).or_default() -= 1);
        let missing: isize = counts.values().filter(|&&count| count > 0).sum();
        assert!(50 * missing as usize <= expected.len(), "{name}: {missing} of {}", expected.len());
    }
    let sentences = ["vestibulum ut, placerat ac, adipiscing", "non justo. Nam lacus libero"];
    let country = "| Austria | 8.9 | 83,879 | Vienna | German |";
    has_in_order(&folder.join("two-columns.pdf"), &[sentences[0], sentences[1], country]);
    for (name, passage) in [
        ("footnotes.docx", "Ouch[^1].[^2] [^1]: A tachyon walks into a bar. [^2]: Fin."),
        ("tables.docx", "Above \n| Top left | Top right |\n| Bottom left | Bottom right |\nBelow"),
        ("text-box.docx", "Datum plane"),
        ("right-to-left.pdf", "שלום עולם מה שלום כולם?"),
        ("euc-jp.pdf", "あいうえお"),
        ("equations.docx", r"\frac{m\lambda}{a}=\frac{(1)\left(\mathrm{550\times}{10}^{-6}"),
        ("sheets.xls", "| Alpha | Beta | Gamma | Delta |\n| 89 | 82 | 100 | 12 |"),
        ("small/width-ranges.pdf", " 750 "),
        (
            "small/quote-operators.pdf",
            "notice. The locker code is 7319. Line three. Line four. Line five.",
        ),
        ("small/unmapped-glyph.pdf", "The gate opens at nine."),
        ("small/chinese.pdf", "周五开会"),
        ("small/japanese.pdf", "会議は金曜"),
        ("small/hebrew.pdf", "ספר ירוק"),
        ("small/form.pdf", "Berth: Quay 47"),
        ("small/clauses.docx", "7. Rent is due monthly. 8. Pets"),
        ("small/numbers.docx", r"Count: 10^6 Share: $\frac{3}{4}$"),
        ("small/merged.docx", "| Shed | Tool | Stock |\n| Total |  | 9 |"),
        (
            "small/rowspan.html",
            "| Shed | Tool | Stock |\n| East | Rake | 4 |\n| East | Hoe | 9 |\n",
        ),
    ] {
        has_in_order(&folder.join(name), &[passage]);
    }
    for (name, cause) in
        [("password.pdf", "encrypted"), ("picture-only.pdf", "OCR"), ("empty.docx", "no text")]
    {
        let message = read_file(&folder.join(name), ReadAs::Document).err().unwrap().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
