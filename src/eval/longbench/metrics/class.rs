//! Classification, where naming several classes divides the credit.

pub fn score(prediction: &str, answer: &str, classes: &[String]) -> f64 {
    let mut named = classes.iter().map(String::as_str).filter(|class| prediction.contains(class));
    let mut kept = Vec::new();
    while let Some(class) = named.next() {
        if class != answer && answer.contains(class) {
            // A mere part of the answer is no second guess. The official script removes it from
            // the list that it is looping over, so the next class stays without being checked.
            kept.extend(named.next());
        } else {
            kept.push(class);
        }
    }
    if kept.contains(&answer) { 1.0 / kept.len() as f64 } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_class_named_takes_a_share() {
        let classes = ["Cat", "Dog", "Owl"].map(String::from);
        assert_eq!(score("Dog or Owl", "Owl", &classes), 0.5);
        assert_eq!(score("Dog or owl", "Owl", &classes), 0.0);
    }

    #[test]
    fn a_part_of_the_answer_stays_only_after_a_removed_one() {
        let with = |classes: [&str; 3]| score("Sea lion", "Sea lion", &classes.map(String::from));
        assert_eq!(with(["Sea", "Sea lion", "lion"]), 1.0);
        assert_eq!(with(["Sea", "lion", "Sea lion"]), 0.5);
    }
}
