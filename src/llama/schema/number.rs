//! From the bounds of a schema's `number` to a rule. llama.cpp has one only for integers.
//!
//! Numbers are counted in units of their last decimal place, and the rule follows the bounds digit
//! by digit.

/// The most digits before the point, as in llama.cpp's own rule, and the most after it.
const WHOLE: u32 = 16;
const PLACES: u32 = 12;
const MOST: i128 = 10_i128.pow(WHOLE + PLACES) - 1;

/// None if no number of so few digits is within the bounds.
pub fn rule([minimum, above, maximum, below]: [Option<f64>; 4]) -> Option<String> {
    let negated = |bound: Option<f64>| bound.map(|bound| -bound);
    let (low, high) = ([minimum, above], [maximum, below]);
    let positive = magnitudes(low, high, 0);
    let negative = magnitudes(high.map(negated), low.map(negated), 1);
    any_of([positive, negative.map(|rule| format!(r#""-" {rule}"#))])
}

/// Numbers of at least `least` units between `low` and `high`, each an inclusive and an exclusive bound.
fn magnitudes(low: [Option<f64>; 2], high: [Option<f64>; 2], least: i128) -> Option<String> {
    let from = least_above(low).max(least);
    let to = -least_above(high.map(|bound| bound.map(|bound| -bound)));
    let of_length = |length: u32| {
        let shortest = if length == 1 { 0 } else { 10_i128.pow(length - 1 + PLACES) };
        digits(from.max(shortest), to.min(10_i128.pow(length + PLACES) - 1), length + PLACES)
    };
    let plain = any_of((1..=WHOLE).map(of_length))?;
    // An exponent may only lead to a side on which there is no bound to cross.
    let exponents = [
        high.iter().all(Option::is_none).then(|| r#""+"?"#.to_owned()),
        low.iter().flatten().all(|&bound| bound <= 0.0).then(|| r#""-""#.to_owned()),
    ];
    Some(match any_of(exponents) {
        Some(sign) => format!("{plain} ([eE] {sign} [0-9]{{1,2}})?"),
        None => plain,
    })
}

/// The fewest units that keep to an inclusive and an exclusive lower bound.
fn least_above([inclusive, exclusive]: [Option<f64>; 2]) -> i128 {
    let units = |bound: f64, is_exclusive: bool| {
        // The shortest digits that mean the bound are the schema's own.
        let (text, places) = (bound.clamp(-1e17, 1e17).to_string(), PLACES as usize);
        let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
        let cut: i128 =
            format!("{whole}{fraction:0<places$.places$}").parse().expect("at most 30 digits");
        cut + i128::from(is_exclusive || fraction.len() > places)
    };
    let bounds =
        [inclusive.map(|bound| units(bound, false)), exclusive.map(|bound| units(bound, true))];
    bounds.into_iter().flatten().fold(-MOST, i128::max)
}

/// The last `left` digits of the numbers `from` to `to`. Zeros after the point may be left out.
fn digits(from: i128, to: i128, left: u32) -> Option<String> {
    if from > to {
        return None;
    } else if from == 0 && to == 10_i128.pow(left) - 1 {
        return Some(match left.checked_sub(PLACES) {
            Some(whole) => format!(r#"[0-9]{{{whole}}} ("." [0-9]{{1,{PLACES}}})?"#),
            None => format!("[0-9]{{0,{left}}}"),
        });
    }
    let (unit, point) = (10_i128.pow(left - 1), if left == PLACES { r#""." "# } else { "" });
    let (first, last) = (from / unit, to / unit);
    let led_by = |low: i128, high: i128| {
        let rest = digits((from - low * unit).max(0), (to - high * unit).min(unit - 1), left - 1)?;
        Some(format!("{point}[{low}-{high}] {rest}"))
    };
    any_of([
        (from == 0 && left <= PLACES).then(|| r#""""#.to_owned()),
        led_by(first, first),
        (first + 1 < last).then(|| led_by(first + 1, last - 1)).flatten(),
        (first < last).then(|| led_by(last, last)).flatten(),
    ])
}

fn any_of(rules: impl IntoIterator<Item = Option<String>>) -> Option<String> {
    let rules: Vec<String> = rules.into_iter().flatten().collect();
    (!rules.is_empty()).then(|| format!("({})", rules.join(" | ")))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::policy::seeded(60))]

        #[test]
        fn a_rule_has_just_the_numbers_within_its_bounds(
            bounds in prop::array::uniform4(prop::option::of(-1200..1200_i32)),
            scale in prop::sample::select(vec![1.0, 100.0, 1e4]),
        ) {
            // This much of GBNF is a regular expression in other words.
            let rule = rule(bounds.map(|bound| bound.map(|bound| f64::from(bound) / scale)));
            let rule = rule.map(|rule| rule.replace(['"', ' '], "").replace('.', r"\.").replace('+', r"\+"));
            let rule = rule.map(|rule| regex::Regex::new(&format!("^{rule}$")).unwrap());
            let is_within = |number: f64| {
                let checks: [fn(&f64, &f64) -> bool; 4] = [f64::ge, f64::gt, f64::le, f64::lt];
                bounds.iter().zip(checks).all(|(bound, check)| bound.is_none_or(|bound| check(&number, &(f64::from(bound) / scale))))
            };
            let has = |text: &str| rule.as_ref().is_some_and(|rule| rule.is_match(text));
            for number in (-13_000..13_000).step_by(5).map(|tenths| f64::from(tenths) / (10.0 * scale)) {
                prop_assert_eq!(has(&number.to_string()), is_within(number), "{}", number);
                for text in [format!("{number}e9"), format!("{number}e-9")] {
                    prop_assert!(!has(&text) || is_within(text.parse().unwrap()), "{text}");
                }
            }
            prop_assert!(!has("01") && !has("1.") && !has("-") && !has(""));
        }
    }
}
