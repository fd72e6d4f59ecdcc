//! The warnings that a command has given, for its JSON.

use parking_lot::Mutex;

/// A daemon warns for months, and nobody asks it for them.
const MOST: usize = 256;

static GIVEN: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub fn note(warning: String) {
    let mut given = GIVEN.lock();
    if given.len() < MOST && !given.contains(&warning) {
        given.push(warning);
    }
}

pub fn given() -> Vec<String> {
    GIVEN.lock().clone()
}
