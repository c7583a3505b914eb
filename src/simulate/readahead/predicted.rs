//! Reads the stretches that have followed the same stretches before, in whatever file.

use super::super::index::FileId;
use super::{Access, Pages, Readahead, State, Tuning, View};
use crate::predict::Predictor;

const STRETCH_PAGES: u64 = 4;
const MAX_CONTEXTS: u32 = 1 << 18;
const MIN_CONFIDENCE: f32 = 0.4;

pub struct Predicted {
    predictor: Predictor<(FileId, u64)>,
    last: Option<(FileId, u64)>,
    most_stretches: usize,
}

impl Predicted {
    pub fn new(tuning: Tuning) -> Self {
        let most_stretches = tuning.most_pages.div_ceil(STRETCH_PAGES) as usize;
        Self { predictor: Predictor::new(tuning.depth, MAX_CONTEXTS), last: None, most_stretches }
    }
}

impl Readahead for Predicted {
    fn missed(&mut self, _: &mut View, _: &Access, page: u64) -> Pages {
        page..page + 1
    }

    fn used(&mut self, view: &mut View, _: &Access, page: u64, _: State) {
        let stretch = (view.file, page / STRETCH_PAGES);
        if self.last.replace(stretch) != Some(stretch) {
            self.predictor.learn(stretch);
            for (file, at) in self.predictor.chain(MIN_CONFIDENCE, self.most_stretches) {
                view.of_file(file).read_ahead(at * STRETCH_PAGES..(at + 1) * STRETCH_PAGES);
            }
        }
    }
}
