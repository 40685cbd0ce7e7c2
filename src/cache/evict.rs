//! Scoring and evicting the rows of all layers, with one job for each device.

use super::{
    Cache,
    arrangement::{Arrangement, Change},
    graph, jobs,
    layer::Layer,
    rows::{self, Edits},
    sampling::layers::{ask_attention, attention, latest_sampled},
    signals::{Measure, Values, add_part, measure_on_host, parts, uncounted, zeros},
};
use crate::{
    error::Result,
    llama::threads,
    policy::{
        recall::{DECAY, QUERIES, faded},
        scorers::{Reduce, Signal},
    },
};

impl Cache {
    /// Takes out of each layer the rows that `choose` gives for it and its place: as many for each
    /// head, in order, with all that have tokens from `end` on. The layers choose side by side, and
    /// then each device moves the rows of all of its own.
    pub fn evict(
        &mut self,
        end: usize,
        choose: impl Fn(usize, &mut Layer) -> Option<Vec<Vec<usize>>> + Send + Sync,
    ) -> Result<()> {
        self.count_received()?;
        let mut waiting: Vec<Option<(Arrangement, Edits)>> = Vec::new();
        waiting.resize_with(self.layers.len(), || None);
        let layers = self.layers.iter_mut().zip(&mut waiting).enumerate();
        threads::for_each(self.threads, layers, |(place, (layer, waiting))| {
            let Some(gone) = choose(place, layer) else { return Ok(()) };
            let changes = gone.into_iter().map(|gone| Change { gone, fetched: Vec::new() });
            let arrangement = Arrangement::after(&layer.index, &Vec::from_iter(changes), end);
            if layer.is_on_kernel() {
                return layer.rearrange(&arrangement);
            }
            let edits = layer.edits_for(&arrangement)?;
            *waiting = Some((arrangement, edits));
            Ok(())
        })?;

        let layers = self.layers.iter().zip(waiting).enumerate();
        let mut moved = Vec::new();
        let outcome = jobs::run(
            layers.filter_map(|(place, (layer, waiting))| Some((layer, (place, waiting?)))),
            |job, layer, (_, (_, edits))| rows::edit(job, layer.store.stored(), edits),
            |(place, (arrangement, _)), (), _| moved.push((place, arrangement)),
        );
        moved.into_iter().for_each(|(place, arrangement)| self.layers[place].adopt(&arrangement));
        outcome
    }

    /// Counts into the uses the latest `tokens` tokens, which were run without recall.
    pub fn weigh_latest(&mut self, tokens: usize) -> Result<()> {
        if tokens == 0 || self.log.is_none() {
            return Ok(());
        }
        let measure = Measure::Attention(tokens.min(QUERIES), Reduce::Max);
        let all = self.measure(|_, layer| layer.is_on_kernel().then_some(measure))?;
        // It is not known which of those queries gave a row most, so it counts as the middle one's.
        let [decay, since] = [tokens, tokens.min(QUERIES) / 2].map(|age| DECAY.powf(age as f32));
        let heads = self.layers.iter().filter(|layer| layer.is_on_kernel()).flat_map(Layer::heads);
        for (mut head, attention) in heads.zip(all.into_iter().flatten().flatten()) {
            for (used, now) in head.scores.iter_mut().zip(attention) {
                *used = faded(*used, decay).max(now * since);
            }
        }
        Ok(())
    }

    /// `signal` for each layer that is `wanted`, by it and its place.
    pub fn signals(
        &mut self,
        signal: Signal,
        wanted: impl Fn(usize, &Layer) -> bool,
    ) -> Result<Vec<Option<Values>>> {
        self.count_received()?;
        let known: fn(&Layer) -> Values = match signal {
            Signal::None => zeros,
            Signal::Received => |layer| layer.received.clone().unwrap_or_else(|| zeros(layer)),
            Signal::Recent => Layer::scores,
            Signal::KeyCosine => {
                return self
                    .measure(|place, layer| wanted(place, layer).then_some(Measure::KeyCosine));
            }
            Signal::Attention { queries, reduce } => {
                let measure = Measure::Attention(queries, reduce);
                return self.measure(|place, layer| wanted(place, layer).then_some(measure));
            }
        };
        let layers = self.layers.iter().enumerate();
        Ok(layers.map(|(place, layer)| wanted(place, layer).then(|| known(layer))).collect())
    }

    /// Adds the latest tokens' attention to what each row has received.
    pub fn count_received(&mut self) -> Result<()> {
        if self.layers.iter().all(|layer| uncounted(layer) == 0) {
            return Ok(());
        }
        let all =
            self.measure(|_, layer| Some(Measure::Attention(uncounted(layer), Reduce::Sum)))?;
        for (layer, mut sums) in self.layers.iter_mut().zip(all) {
            for (sums, earlier) in sums.iter_mut().flatten().zip(layer.received.iter().flatten()) {
                sums.iter_mut().zip(earlier).for_each(|(sum, earlier)| *sum += earlier);
            }
            layer.received = sums;
        }
        Ok(())
    }

    /// What `ask` gives for each layer and its place. The host does what a device cannot.
    fn measure(
        &mut self,
        ask: impl Fn(usize, &Layer) -> Option<Measure>,
    ) -> Result<Vec<Option<Values>>> {
        let asked: Vec<_> =
            self.layers.iter().enumerate().map(|(i, layer)| ask(i, layer)).collect();
        let mut all = self.measure_on_devices(&asked, self.measure_samples(&asked)?)?;
        let layers = self.layers.iter_mut().zip(asked).zip(&mut all);
        threads::for_each(self.threads, layers, |((layer, measure), values)| {
            if let (Some(measure), None) = (measure, &values) {
                *values = Some(measure_on_host(layer, measure));
            }
            Ok(())
        })?;
        Ok(all)
    }

    /// The attention in the layers that sample, which is then found without reading all their rows.
    fn measure_samples(&self, asked: &[Option<Measure>]) -> Result<Vec<Option<Values>>> {
        let mut all = vec![None; asked.len()];
        let sampled =
            self.layers.iter().zip(asked).enumerate().filter_map(|(place, (layer, measure))| {
                let Some(Measure::Attention(most, Reduce::Max)) = *measure else { return None };
                Some((layer, (place, latest_sampled(layer, most)?)))
            });
        jobs::run(
            sampled,
            |job, layer, (_, tokens)| ask_attention(job, layer, tokens.clone()),
            |(place, _), [rows, weights], results| {
                all[place] =
                    Some(attention(&self.layers[place], &results[rows], &results[weights]));
            },
        )?;
        Ok(all)
    }

    /// Adds to `all` what it lacks of the layers on devices.
    fn measure_on_devices(
        &self,
        asked: &[Option<Measure>],
        mut all: Vec<Option<Values>>,
    ) -> Result<Vec<Option<Values>>> {
        let mut work = Vec::new();
        for (place, (layer, measure)) in self.layers.iter().zip(asked).enumerate() {
            if let Some(measure) = measure.filter(|_| !layer.is_on_kernel() && all[place].is_none())
            {
                all[place] = Some(zeros(layer));
                work.extend(parts(layer, measure).map(|rows| (layer, (place, measure, rows))));
            }
        }
        jobs::try_run(
            work,
            |job, layer, (_, measure, rows)| {
                let (kernel, store) = (&layer.kernel, layer.store.tensors());
                let node = match (*measure, &layer.window) {
                    (Measure::Attention(_, reduce), Some(window)) => {
                        let end = layer.index.end() - (layer.len() - rows.end);
                        let slots: Vec<i32> = window.slots(end, rows.len()).collect();
                        graph::attention(
                            job,
                            kernel,
                            store,
                            rows.end,
                            window.tensor(),
                            &slots,
                            reduce,
                        )
                    }
                    _ => graph::key_cosines(job, kernel, store, rows.end),
                };
                job.receive(node)
            },
            |(place, measure, rows), found, results| {
                match (&mut all[place], results) {
                    (Some(values), Some(results)) => {
                        add_part(values, measure, rows, bytemuck::cast_slice(&results[found]));
                    }
                    (values, _) => *values = None,
                }
                Ok(())
            },
        )?;
        Ok(all)
    }
}
