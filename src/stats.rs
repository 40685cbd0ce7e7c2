//! The few statistics that profiles and evaluations report.

/// The mean; 0 of nothing.
pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len().max(1) as f64
}

/// The mean of each column.
pub fn column_means<Row: AsRef<[f64]>>(rows: &[Row]) -> Vec<f64> {
    let columns = rows.first().map_or(0, |row| row.as_ref().len());
    let sum = |column: usize| rows.iter().map(|row| row.as_ref()[column]).sum::<f64>();
    (0..columns).map(|column| sum(column) / rows.len() as f64).collect()
}

/// The median; 0 of nothing.
pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    match sorted.len() {
        0 => 0.0,
        n => (sorted[(n - 1) / 2] + sorted[n / 2]) / 2.0,
    }
}

/// Spearman's rank correlation, or `None` when either side has no order.
pub fn spearman(a: &[f64], b: &[f64]) -> Option<f64> {
    let (a, b) = (centred_ranks(a), centred_ranks(b));
    let dot = |x: &[f64], y: &[f64]| x.iter().zip(y).map(|(x, y)| x * y).sum::<f64>();
    let norm = (dot(&a, &a) * dot(&b, &b)).sqrt();
    (norm > 0.0).then(|| dot(&a, &b) / norm)
}

/// Ties share their mean rank.
fn centred_ranks(values: &[f64]) -> Vec<f64> {
    let below = |x: f64| values.iter().filter(|&&y| y < x).count() as f64;
    let above = |x: f64| values.iter().filter(|&&y| y > x).count() as f64;
    values.iter().map(|&x| (below(x) - above(x)) / 2.0).collect()
}

/// KL(P || Q) in nats, for the distributions of two rows of logits.
pub fn kl(p: &[f32], q: &[f32]) -> f64 {
    let largest = |logits: &[f32]| logits.iter().copied().fold(f32::MIN, f32::max);
    let (p_max, q_max) = (largest(p), largest(q));
    let (mut p_sum, mut q_sum, mut gap) = (0.0, 0.0, 0.0);
    for (&p, &q) in p.iter().zip(q) {
        let (p, q) = (p - p_max, q - q_max);
        let weight = f64::from(p.exp());
        p_sum += weight;
        q_sum += f64::from(q.exp());
        if weight > 0.0 {
            gap += weight * f64::from(p - q);
        }
    }
    let divergence: f64 = gap / p_sum + (q_sum / p_sum).ln();
    // Not `max`, which would turn the NaN of a broken model into 0.
    if divergence < 0.0 { 0.0 } else { divergence }
}

/// [`kl`], averaged over the tokens of a window.
pub fn mean_kl(p: &[Vec<f32>], q: &[Vec<f32>]) -> f64 {
    mean(&p.iter().zip(q).map(|(p, q)| kl(p, q)).collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kl_matches_a_case_worked_by_hand() {
        // P = (1/2, 1/2) and Q = (1/4, 3/4).
        let expected = 0.5 * 2f64.ln() + 0.5 * (2.0f64 / 3.0).ln();
        assert!((kl(&[7.0, 7.0], &[0.0, 3f32.ln()]) - expected).abs() < 1e-6);
        assert_eq!(kl(&[1.0, f32::NEG_INFINITY], &[1.0, f32::NEG_INFINITY]), 0.0);
        assert!(kl(&[1.0, 2.0], &[f32::NAN, 2.0]).is_nan());
    }

    #[test]
    fn spearman_shares_the_ranks_of_ties() {
        // Ranks (1, 2.5, 2.5, 4) against (1, 3, 2, 4).
        let found = spearman(&[1.0, 5.0, 5.0, 90.0], &[0.1, 0.3, 0.2, 0.4]).unwrap();
        assert!((found - 4.5 / (4.5f64 * 5.0).sqrt()).abs() < 1e-12);
        assert_eq!(spearman(&[1.0, 1.0], &[1.0, 2.0]), None);
    }

    #[test]
    fn the_median_of_an_even_count_lies_between() {
        assert_eq!(median(&[9.0, 1.0, 3.0, 2.0]), 2.5);
        assert_eq!(median(&[9.0, 1.0, 3.0]), 3.0);
    }
}
