//! For a launch with no plan: looks up the files that have followed its opens in other launches.

use crate::apps::open_order::OpenOrder;
use crate::host::lookup::Resolver;
use crate::host::volume::Volumes;
use crate::plan::Plan;
use crate::plan::path::FilePath;
use crate::replay::engine::Engine;
use crate::session::{Session, Setup};
use crate::store::{OPENS, Writer, load_or_restart};
use anyhow::Result;
use std::collections::HashSet;
use std::time::Duration;

const PERIOD: Duration = Duration::from_millis(5);

pub struct Ahead<'a> {
    setup: &'a Setup,
    order: OpenOrder,
    opens_seen: usize,
    /// None where a plan does better, so that this only learns.
    engine: Option<Engine>,
    volumes: Volumes,
    done: HashSet<FilePath>,
}

impl<'a> Ahead<'a> {
    pub fn new(setup: &'a Setup, looks_ahead: bool) -> Result<Self> {
        let mut order: OpenOrder = load_or_restart(&setup.host.root, OPENS)?;
        order.begin_launch();
        let engine = looks_ahead.then(|| Engine::new(setup.settings.use_io_uring));
        let volumes = Volumes::scan(&setup.host)?;
        Ok(Self { setup, order, opens_seen: 0, engine, volumes, done: HashSet::new() })
    }

    /// Takes in the latest opens and looks ahead of them. Returns when to call again.
    pub fn follow(&mut self, session: &Session) -> Duration {
        let opened = session.opened_after(self.opens_seen);
        self.opens_seen += opened.len();
        opened.iter().for_each(|path| self.order.learn(path));
        if let Some(engine) = self.engine.as_mut().filter(|_| !opened.is_empty()) {
            let mut resolver = Resolver::new(&self.setup.host);
            let new = self.order.likely().filter(|&path| self.done.insert(path.clone()));
            let entered: Vec<_> = new
                .filter_map(|path| Some((resolver.enter(self.volumes.holding(path)?).ok()?, path)))
                .collect();
            engine.look_up(&entered.iter().map(|(at, path)| (&**at, *path)).collect::<Vec<_>>());
        }
        PERIOD
    }

    /// Keeps only the names in `plan`, which is rid of temporary files and of encrypted names.
    pub fn save(mut self, plan: &Plan) -> Result<()> {
        self.order.end_launch(|path| plan.position(path).is_some());
        Writer::lock(&self.setup.host.root)?.save(OPENS, &self.order)
    }
}
