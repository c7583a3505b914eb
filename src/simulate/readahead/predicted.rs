//! Divides files into chunks, and reads those that have followed the latest ones before.

use super::{ReadaheadPolicy, ReadaheadTuning};
use crate::simulate::cache::{CachedFile, PageState};
use crate::simulate::index::{FileAccess, FileId};
use model::predict::Predictor;
use model::units::{PageRange, Pages, to_usize};

const CHUNK: Pages = Pages(4);
const MAX_CONTEXTS: u32 = 1 << 18;
const MIN_CONFIDENCE: f32 = 0.4;

/// A chunk is known by its file and its first page.
pub(crate) struct PredictedReadahead {
    predictor: Predictor<(FileId, Pages)>,
    last_chunk: Option<(FileId, Pages)>,
    max_chunks: usize,
}

impl PredictedReadahead {
    pub(crate) fn new(tuning: ReadaheadTuning) -> Self {
        Self {
            predictor: Predictor::new(tuning.depth, MAX_CONTEXTS),
            last_chunk: None,
            max_chunks: to_usize(tuning.max_pages.0.div_ceil(CHUNK.0)),
        }
    }
}

impl ReadaheadPolicy for PredictedReadahead {
    fn on_access(&mut self, file: &mut CachedFile, _: &FileAccess, page: Pages, _: PageState) {
        let chunk = (file.id, CHUNK * (page.0 / CHUNK.0));
        if self.last_chunk == Some(chunk) {
            return;
        }
        self.last_chunk = Some(chunk);
        self.predictor.learn(chunk);
        for (id, start) in self.predictor.chain(MIN_CONFIDENCE, self.max_chunks) {
            file.other(id).read_ahead(PageRange::with_len(start, CHUNK));
        }
    }
}
