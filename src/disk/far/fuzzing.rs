//! Both ends' parsers, for the fuzzer. What the far end accepts, it does, in a folder beside one that it must not touch.

use std::io;
use std::path::Path;

use super::frames::{Arrival, Channel, Heard, Inbox, Message, first_frame, greeting};
use super::grant::Grant;
use super::protocol::{Failure, Holder, Reply, Request, VERSIONS, Witness, split_names};
use super::served::Served;
use crate::disk::sum::{Grid, Stamp, SumOrder, Terms};
use crate::disk::{Access, MISCONFIGURED, UNREACHABLE};

/// Tells whether `bytes` are whole messages, and gives each to `take`.
fn parse<H: serde::de::DeserializeOwned>(bytes: &[u8], mut take: impl FnMut(Message<H>)) -> bool {
    let mut inbox = Inbox::new(bytes, &Heard::now());
    let mut read = || -> io::Result<()> {
        inbox.agree(&VERSIONS, &mut Vec::new())?;
        loop {
            if let Arrival::Whole(message) = inbox.next(|_, _, _| Ok(()))? {
                take(message);
            }
        }
    };
    read().is_err_and(|error| error.kind() == io::ErrorKind::UnexpectedEof)
}

fn stream<H: serde::Serialize>(messages: &[(H, &[u8])]) -> Vec<u8> {
    let frames =
        (1..).zip(messages).flat_map(|(id, (head, body))| first_frame(Channel::Urgent, id, head, body));
    greeting(&VERSIONS).into_iter().chain(frames).collect()
}

pub fn replies() -> Vec<u8> {
    stream(&[
        (Reply::Receiving, b""),
        (Reply::Done, b"label\0meta\0"),
        (Reply::Failed(Failure::System(1)), b""),
        (Reply::Failed(Failure::Other("it is no plain file".to_owned())), b""),
        (Reply::Witness(Witness(7)), b""),
        (Reply::Appended { reserved: 4096 }, b""),
    ])
}

pub fn as_the_near_end(bytes: &[u8]) -> bool {
    parse(bytes, |message: Message<Reply>| {
        _ = split_names(&message.body);
        if let Reply::Failed(failure) = message.head {
            let error = io::Error::from(failure);
            assert!(
                ![UNREACHABLE, MISCONFIGURED].contains(&error.kind())
                    && !error.to_string().contains(char::is_control)
            );
        }
    })
}

pub fn requests() -> Vec<u8> {
    let (mut block, name) = ([0; 12], || "a/b".to_owned());
    Stamp(0).apply(0, &mut block);
    let grid = Grid { planes: 1, columns: 1, block: 8 };
    let sum = |terms| {
        Request::Sum(name(), SumOrder::try_from((Stamp(0), grid, terms, Access::Cached)).expect("it fits"))
    };
    stream(&[
        (Request::Lock(Holder { id: 1, turn: 1 }), b""),
        (Request::Put { name: name(), is_vital: false }, &block),
        (Request::Read(name(), 2..9, Access::Direct), b""),
        (sum(Terms::Planes(vec![3])), b""),
        (sum(Terms::Folds([1; 16])), b""),
        (Request::StartLog("out/log".to_owned()), b""),
        (Request::Append { name: "out/kept".to_owned(), at: 0 }, b""),
        (Request::List("out".to_owned()), b""),
        (Request::Read("out/kept".to_owned(), 0..9, Access::Cached), b""),
        (Request::Remove, b"a/b\0../outside/kept\0"),
        (Request::Put { name: "out/kept".to_owned(), is_vital: true }, b"new"),
        (Request::Open, b"/out"),
    ])
}

pub fn as_the_far_end(bytes: &[u8]) -> bool {
    const SECRET: &[u8] = b"secret";
    let scene = || -> io::Result<bool> {
        let root = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        let (inside, outside) = (root.path().join("inside"), root.path().join("outside"));
        [&inside, &outside].into_iter().try_for_each(std::fs::create_dir)?;
        std::fs::write(outside.join("kept"), SECRET)?;
        std::os::unix::fs::symlink(&outside, inside.join("out"))?;
        let grant = Grant::new(std::slice::from_ref(&inside))?;
        let top = inside.as_os_str().as_encoded_bytes();
        let served = Served::new(grant.find(top)?.open()?);
        let is_whole = parse(bytes, |Message { head, body, .. }: Message<Request>| match head {
            Request::Open => {
                let path =
                    grant.find(&[top, &body].concat()).and_then(|granted| granted.path()?.canonicalize());
                assert!(!path.is_ok_and(|path| Path::starts_with(&path, &outside)));
            }
            // These are right to take their time.
            Request::Lock(Holder { turn: 2.., .. }) => {}
            Request::Sum(_, order) if order.result_len() > 1 << 20 => {}
            _ => assert!(!served.answer(&head, &body).is_ok_and(|answer| answer.1 == SECRET)),
        });
        assert!(std::fs::read(outside.join("kept"))? == SECRET && outside.read_dir()?.count() == 1);
        assert_eq!(root.path().read_dir()?.count(), 2);
        Ok(is_whole)
    };
    scene().expect("the scene can be set, and what is outside stays")
}
