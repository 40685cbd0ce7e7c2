//! The few best of many, without allocating.

/// Up to `N` items with the highest scores, best first. Of equal scores the earlier offer wins.
pub struct Best<const N: usize> {
    entries: [(usize, f32); N],
    len: usize,
    limit: usize,
}

impl<const N: usize> Default for Best<N> {
    fn default() -> Self {
        Self::at_most(N)
    }
}

impl<const N: usize> Best<N> {
    /// One that keeps `limit` items: at least one, and at most `N`.
    pub fn at_most(limit: usize) -> Self {
        Self { entries: [(0, 0.0); N], len: 0, limit: limit.clamp(1, N) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, f32)> + Clone {
        self.entries[..self.len].iter().copied()
    }

    /// The score that an offer has to beat, once it is full.
    pub fn bar(&self) -> Option<f32> {
        (self.len == self.limit).then(|| self.entries[self.len - 1].1)
    }

    pub fn has_room_for(&self, score: f32) -> bool {
        self.bar().is_none_or(|bar| score > bar)
    }

    /// Offers an item that it does not have.
    pub fn offer(&mut self, item: usize, score: f32) {
        if self.has_room_for(score) {
            self.len = self.limit.min(self.len + 1);
            self.move_up(self.len - 1, item, score);
        }
    }

    /// Offers an item that it may have, in which case the higher score counts.
    pub fn raise(&mut self, item: usize, score: f32) {
        if !self.has_room_for(score) {
            return;
        }
        let found = self.iter().position(|(other, _)| other == item);
        match found {
            Some(place) => self.move_up(place, item, score.max(self.entries[place].1)),
            None => self.offer(item, score),
        }
    }

    fn move_up(&mut self, mut place: usize, item: usize, score: f32) {
        while place > 0 && score > self.entries[place - 1].1 {
            self.entries[place] = self.entries[place - 1];
            place -= 1;
        }
        self.entries[place] = (item, score);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_stay_in_order_and_each_only_once() {
        let mut best = Best::<4>::at_most(3);
        for (item, score) in [(1, 0.1), (2, 0.5), (3, 0.5), (4, 0.2), (4, 0.9), (2, 0.3), (5, 0.5)]
        {
            best.raise(item, score);
        }
        assert_eq!(Vec::from_iter(best.iter()), [(4, 0.9), (2, 0.5), (3, 0.5)]);
    }
}
