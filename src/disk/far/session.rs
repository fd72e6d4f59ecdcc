//! One far disk across its connections.
//!
//! Every request can be made twice, so when a link ends, another takes over and the requests go on. But only if it finds the
//! same directory, gets the lock back, and sees that nobody else has written meanwhile and that nothing is gone. Otherwise the disk is absent.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::link::{Broken, Call, Link};
use super::protocol::{FarSpace, Holder, Reply, Request, Timing, Witness};
use super::receipts::Receipts;
use crate::disk::{Progress, Reason, UNREACHABLE};

/// The pauses between tries double from the first to the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(4)];
const POLL: Duration = Duration::from_millis(50);
const UNLOCK_WITHIN: Duration = Duration::from_secs(2);
pub const OTHER_HOLDER: &str = "another regenfs or regenctl process, or one that hangs there";

/// Where links come from.
pub trait Dialer: Send + Sync {
    fn dial(&self, must_stop: &dyn Fn() -> bool) -> Result<Link, Broken>;

    /// One that is logged in already.
    fn idle_link(&self) -> Option<Link> {
        None
    }

    fn give_back(&self, _link: Link) {}

    fn timing(&self) -> Timing;
}

struct SessionState {
    /// `None` only while it is dropped.
    link: Option<Arc<Link>>,
    /// While it has the lock.
    witness: Option<Witness>,
    receipts: Receipts,
    /// Why it cannot go on.
    lost: Option<Reason>,
    trouble: Option<String>,
    next_try: Instant,
    pause: Duration,
}

pub struct Session {
    dialer: Arc<dyn Dialer>,
    path: Vec<u8>,
    holder: u32,
    /// The filesystem and the inode of the directory.
    identity: (u64, u64),
    state: Mutex<SessionState>,
    /// Held while connecting again, and while the lock is taken or given up.
    turn: Mutex<()>,
}

pub fn unreachable(Broken(why): Broken) -> io::Error {
    io::Error::new(UNREACHABLE, why)
}

pub fn unexpected<T>(reply: Reply) -> io::Result<T> {
    Err(match reply {
        Reply::Failed(failure) => failure.into(),
        _ => io::Error::new(
            UNREACHABLE,
            "the other end breaks the protocol: an answer does not fit its request",
        ),
    })
}

fn is_abandoned() -> bool {
    Progress::current().is_some_and(|progress| progress.is_abandoned())
}

/// Makes the first request of a link. One that was idle may have died unnoticed.
pub fn first_call(dialer: &dyn Dialer, request: Request, path: &[u8]) -> io::Result<(Link, Reply)> {
    let call = Call { request, body: path, most: 0 };
    if let Some(link) = dialer.idle_link()
        && let Ok((reply, _)) = link.call(&call)
    {
        return Ok((link, reply));
    }
    let link = dialer.dial(&is_abandoned).map_err(unreachable)?;
    let (reply, _) = link.call(&call).map_err(unreachable)?;
    Ok((link, reply))
}

fn identity(space: &FarSpace) -> (u64, u64) {
    (space.filesystem, space.place.1)
}

/// Why a try to go on has failed.
enum Setback {
    ForNow(String),
    ForGood(Reason),
}

impl From<Broken> for Setback {
    fn from(Broken(why): Broken) -> Setback {
        Setback::ForNow(why)
    }
}

impl Session {
    /// Sessions with one `holder` end what is left of each other's links.
    pub fn open(dialer: Arc<dyn Dialer>, path: Vec<u8>, holder: u32) -> io::Result<Session> {
        let (link, reply) = first_call(&*dialer, Request::Open, &path)?;
        let Reply::Space(space) = reply else {
            dialer.give_back(link);
            return unexpected(reply);
        };
        let state = SessionState {
            link: Some(Arc::new(link)),
            witness: None,
            receipts: Receipts::default(),
            lost: None,
            trouble: None,
            next_try: Instant::now(),
            pause: PAUSES[0],
        };
        Ok(Session {
            dialer,
            path,
            holder,
            identity: identity(&space),
            state: Mutex::new(state),
            turn: Mutex::default(),
        })
    }

    fn ask_for_lock(&self) -> Call<'static> {
        static TURNS: AtomicU32 = AtomicU32::new(0);
        Call::of(Request::Lock(Holder { id: self.holder, turn: TURNS.fetch_add(1, Ordering::SeqCst) }))
    }

    fn present_link(&self) -> Arc<Link> {
        self.state.lock().link.clone().expect("it is not being dropped")
    }

    fn connect_again(&self) -> Result<Link, Setback> {
        let link = self.dialer.dial(&is_abandoned)?;
        let refusal = |reply| Setback::ForGood(Reason::of(&unexpected::<()>(reply).unwrap_err()));
        match link.call(&Call { request: Request::Open, body: &self.path, most: 0 })?.0 {
            Reply::Space(space) if identity(&space) == self.identity => {}
            Reply::Space(_) => {
                return Err(Setback::ForGood(Reason::other("its path now leads to another directory")));
            }
            reply => return Err(refusal(reply)),
        }
        let Some(known) = self.state.lock().witness else { return Ok(link) };
        match link.call(&self.ask_for_lock())?.0 {
            Reply::Witness(witness) if witness == known => {
                let receipts = self.state.lock().receipts.clone();
                if receipts.are_honoured(&link)? {
                    return Ok(link);
                }
                Err(Setback::ForGood(Reason::other("it lost its last writes while it was cut off")))
            }
            Reply::Witness(_) => {
                Err(Setback::ForGood(Reason::other("its label changed while it was cut off")))
            }
            Reply::No => Err(Setback::ForNow(Reason::InUse(OTHER_HOLDER.to_owned()).to_string())),
            reply => Err(refusal(reply)),
        }
    }

    /// Tries once to replace the link, unless another request is at it or it is too soon. Tells whether it has tried.
    fn mend(&self) -> bool {
        let Some(_turn) = self.turn.try_lock_for(POLL) else { return false };
        if self.present_link().is_sound() {
            return false;
        }
        if Instant::now() < self.state.lock().next_try {
            std::thread::sleep(POLL);
            return false;
        }
        self.present_link().end("the connection has gone silent");
        let outcome = self.connect_again();
        let state = &mut *self.state.lock();
        state.next_try = Instant::now() + state.pause;
        state.pause = PAUSES[1].min(2 * state.pause);
        match outcome {
            Ok(link) => (state.link, state.trouble) = (Some(Arc::new(link)), None),
            Err(Setback::ForNow(why)) => state.trouble = Some(why),
            Err(Setback::ForGood(why)) => state.lost = Some(why),
        }
        true
    }

    /// A request that a drive watches goes on trying until that gives it up. Any other gets one new link.
    pub fn call(&self, call: &Call) -> io::Result<(Reply, Bytes)> {
        let progress = Progress::current();
        let (mut first_break, mut has_tried) = (None, false);
        self.state.lock().receipts.expect(call);
        loop {
            if let Some(why) = self.state.lock().lost.clone() {
                return Err(io::Error::new(UNREACHABLE, why));
            }
            let why = match self.present_link().call(call) {
                Ok(answer) => {
                    let state = &mut *self.state.lock();
                    state.pause = PAUSES[0];
                    state.receipts.note(call, &answer.0);
                    return Ok(answer);
                }
                Err(Broken(why)) => self.state.lock().trouble.clone().unwrap_or(why),
            };
            let is_over =
                first_break.get_or_insert_with(Instant::now).elapsed() > self.dialer.timing().patience;
            if is_abandoned() || is_over || (has_tried && progress.is_none()) {
                // The drive may go on without the disk, and nothing of this session may then reach it.
                if progress.is_some() {
                    self.state.lock().lost.get_or_insert(Reason::other(&why));
                }
                return Err(unreachable(Broken(why)));
            }
            progress.iter().for_each(|progress| progress.note_trouble(why.clone()));
            has_tried |= self.mend();
        }
    }

    /// Sends a request that means nothing to another link.
    pub fn tell(&self, request: &Request) {
        self.present_link().tell(request);
    }

    /// Tells whether it has got the lock.
    pub fn lock(&self) -> io::Result<bool> {
        if !self.present_link().is_sound() {
            self.call(&Call::of(Request::Space))?;
        }
        let _turn = self.turn.lock();
        match self.present_link().call(&self.ask_for_lock()).map_err(unreachable)?.0 {
            Reply::Witness(witness) => self.state.lock().witness = Some(witness),
            Reply::No => return Ok(false),
            reply => return unexpected(reply),
        }
        Ok(true)
    }

    pub fn note_witness(&self, witness: Witness) {
        self.state.lock().witness.iter_mut().for_each(|known| *known = witness);
    }

    pub fn unlock(&self) {
        let mut state = self.state.lock();
        (state.witness, state.receipts) = Default::default();
        drop(state);
        match self.turn.try_lock_for(UNLOCK_WITHIN) {
            Some(_turn) => _ = self.present_link().call_within(&Call::of(Request::Unlock), UNLOCK_WITHIN),
            // The link that is being made may come with the lock, and ends with the session.
            None => self.state.lock().lost = Some(Reason::other("it was let go")),
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let state = self.state.get_mut();
        let link = state.link.take().and_then(Arc::into_inner);
        if let Some(link) = link.filter(|link| link.is_sound() && state.lost.is_none()) {
            link.tell(&Request::Close);
            self.dialer.give_back(link);
        }
    }
}
