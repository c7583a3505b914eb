//! Notices, from X events and without polling, the moment a window shows.

use anyhow::{Context, Result};
use std::collections::HashSet;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Instant;
use x11rb::connection::Connection;
use x11rb::protocol::xproto::{
    Atom, AtomEnum, ChangeWindowAttributesAux, ConnectionExt, EventMask, MapState, Window,
};
use x11rb::rust_connection::{DefaultStream, RustConnection};

/// Blocks until a managed window whose title ends with `title` is viewable, or the server goes.
pub fn shown(socket: &Path, title: &str) -> Result<Instant> {
    let stream = UnixStream::connect(socket).context("cannot reach the container's X server")?;
    let x = RustConnection::connect_to_stream(DefaultStream::from_unix_stream(stream)?.0, 0)?;
    let root = x.setup().roots[0].root;
    let atom = |name: &str| anyhow::Ok(x.intern_atom(false, name.as_bytes())?.reply()?.atom);
    let (client_list, name) = (atom("_NET_CLIENT_LIST")?, atom("_NET_WM_NAME")?);
    let changes = ChangeWindowAttributesAux::new()
        .event_mask(EventMask::PROPERTY_CHANGE | EventMask::STRUCTURE_NOTIFY | EventMask::EXPOSURE);
    x.change_window_attributes(root, &changes)?;
    let mut watched = HashSet::new();
    loop {
        let clients =
            x.get_property(false, root, client_list, AtomEnum::WINDOW, 0, 1024)?.reply()?;
        for window in clients.value32().into_iter().flatten() {
            if watched.insert(window) {
                x.change_window_attributes(window, &changes)?;
            }
            // An error here only means that the window has gone again.
            if is_shown(&x, window, name, title).unwrap_or(false) {
                return Ok(Instant::now());
            }
        }
        x.wait_for_event()?;
        while x.poll_for_event()?.is_some() {}
    }
}

fn is_shown(x: &RustConnection, window: Window, name: Atom, title: &str) -> Result<bool> {
    let found = x.get_property(false, window, name, AtomEnum::ANY, 0, 256)?.reply()?.value;
    Ok(found.ends_with(title.as_bytes())
        && x.get_window_attributes(window)?.reply()?.map_state == MapState::VIEWABLE)
}
