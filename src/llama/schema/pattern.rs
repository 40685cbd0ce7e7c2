//! From a schema's `pattern` to a rule for the JSON strings that match it.

use regex_syntax::{
    ParserBuilder,
    hir::{Class, ClassUnicode, ClassUnicodeRange, Hir, HirKind, Look},
};

const QUOTE: &str = r#""\"""#;
/// The characters that JSON has short escapes for, and the letters of those.
const ESCAPES: [(char, char); 4] = [('"', '"'), ('\\', '\\'), ('\n', 'n'), ('\t', 't')];

/// None for a pattern that looks around, refers back, or has an anchor in its middle.
pub fn rule(pattern: &str) -> Option<String> {
    let parsed = ParserBuilder::new().nest_limit(40).build().parse(&from_ecmascript(pattern));
    Some(format!("{QUOTE} {} {QUOTE}", part(&parsed.ok()?, [true; 2])?))
}

/// In a schema, `\d` and `\w` are ASCII, and classes neither nest nor intersect.
fn from_ecmascript(pattern: &str) -> String {
    let (mut out, mut in_class, mut characters) = (String::new(), false, pattern.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => match characters.next() {
                Some('d') => out += "[0-9]",
                Some('D') => out += "[^0-9]",
                Some('w') => out += "[0-9A-Za-z_]",
                Some('W') => out += "[^0-9A-Za-z_]",
                Some(plain @ ('<' | '>')) => out.push(plain),
                other => out.extend(['\\'].into_iter().chain(other)),
            },
            '[' | '&' | '~' if in_class => out.extend(['\\', character]),
            _ => {
                in_class = character == '[' || (in_class && character != ']');
                out.push(character);
            }
        }
    }
    out
}

/// `edges` says whether `hir` is at the pattern's start, and at its end. Any text may come at an edge
/// that has no anchor.
fn part(hir: &Hir, mut edges: [bool; 2]) -> Option<String> {
    let range = |from, to| class(&ClassUnicode::new([ClassUnicodeRange::new(from, to)]));
    let rule = match hir.kind() {
        HirKind::Capture(group) => return part(&group.sub, edges),
        HirKind::Alternation(branches) => {
            return join(branches.iter().map(|branch| part(branch, edges)), " | ");
        }
        HirKind::Concat(parts) => {
            let at = |index: usize| [edges[0] && index == 0, edges[1] && index + 1 == parts.len()];
            return join(parts.iter().enumerate().map(|(index, hir)| part(hir, at(index))), " ");
        }
        HirKind::Look(look) => {
            let side = [Look::Start, Look::End].iter().position(|anchor| anchor == look)?;
            std::mem::take(&mut edges[side]).then(String::new)
        }
        HirKind::Empty => Some(String::new()),
        HirKind::Literal(text) => {
            join(str::from_utf8(&text.0).ok()?.chars().map(|c| range(c, c)), " ")
        }
        HirKind::Class(Class::Unicode(set)) => class(set),
        HirKind::Class(Class::Bytes(set)) => class(&set.to_unicode_class()?),
        HirKind::Repetition(repeat) => {
            let most = repeat.max.map(|most| most.to_string()).unwrap_or_default();
            Some(format!("{}{{{},{most}}}", part(&repeat.sub, [false; 2])?, repeat.min))
        }
    };
    let [before, after] =
        edges.map(|is_open| is_open.then(|| range('\0', char::MAX).map(|one| one + "*")));
    join(before.into_iter().chain([rule]).chain(after), " ")
}

/// One of `set`, as JSON writes it. The rarer control characters are not offered.
fn class(set: &ClassUnicode) -> Option<String> {
    let code = |character: char| format!("\\U{:08X}", u32::from(character));
    let mut plain = set.clone();
    let escaped = [('\0', '\x1f'), ('"', '"'), ('\\', '\\')];
    plain
        .difference(&ClassUnicode::new(escaped.map(|(from, to)| ClassUnicodeRange::new(from, to))));
    let ranges: String = plain
        .iter()
        .map(|range| format!("{}-{}", code(range.start()), code(range.end())))
        .collect();
    let has = |character: char| {
        set.iter().any(|range| (range.start()..=range.end()).contains(&character))
    };
    let letters: String = ESCAPES
        .iter()
        .filter(|(character, _)| has(*character))
        .map(|&(_, letter)| code(letter))
        .collect();
    let forms =
        [("", ranges), (r#""\\" "#, letters)].into_iter().filter(|(_, set)| !set.is_empty());
    let forms: Vec<String> = forms.map(|(prefix, set)| format!("{prefix}[{set}]")).collect();
    (!forms.is_empty()).then(|| format!("({})", forms.join(" | ")))
}

fn join(parts: impl Iterator<Item = Option<String>>, between: &str) -> Option<String> {
    Some(format!(r#"("" {})"#, parts.collect::<Option<Vec<_>>>()?.join(between)))
}
