//! Reading a line from the terminal without showing it, as bytes: its encoding is not known.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};

use rustix::process::{self, Signal};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex};
use zeroize::Zeroizing;

const CTRL_C: u8 = 0x03;
const CTRL_D: u8 = 0x04;
const BACKSPACE: u8 = 0x08;
const CTRL_U: u8 = 0x15;
const CTRL_W: u8 = 0x17;
const ESCAPE: u8 = 0x1b;
const DELETE: u8 = 0x7f;
/// Room from the start, so that growing leaves no copy behind.
const USUAL_LINE: usize = 4096;

pub fn open() -> io::Result<File> {
    File::options().read(true).write(true).open("/dev/tty")
}

pub fn ask(prompt: &str) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut terminal = open()?;
    let usual = termios::tcgetattr(&terminal)?;
    let mut silent = usual.clone();
    // Ctrl-C comes as a byte, since its signal would end the process with the echo still off.
    silent.local_modes -= LocalModes::ECHO | LocalModes::ECHONL | LocalModes::ICANON | LocalModes::ISIG;
    silent.special_codes[SpecialCodeIndex::VMIN] = 1;
    silent.special_codes[SpecialCodeIndex::VTIME] = 0;
    termios::tcsetattr(&terminal, OptionalActions::Now, &silent)?;
    let line = terminal.write_all(prompt.as_bytes()).and_then(|()| read_line(&mut terminal));
    _ = termios::tcsetattr(&terminal, OptionalActions::Now, &usual);
    _ = terminal.write_all(b"\n");
    if line.as_ref().is_err_and(|error| error.kind() == ErrorKind::Interrupted) {
        process::kill_process(process::getpid(), Signal::INT)?;
    }
    line
}

/// A byte at a time, so that what was typed ahead stays for the next question.
fn read_line(input: &mut impl Read) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut next = || {
        let mut byte = [0];
        input.read_exact(&mut byte).map(|()| byte[0])
    };
    let mut line = Zeroizing::new(Vec::with_capacity(USUAL_LINE));
    loop {
        match next()? {
            b'\n' | b'\r' => return Ok(line),
            CTRL_C => return Err(io::Error::new(ErrorKind::Interrupted, "interrupted")),
            CTRL_D if line.is_empty() => return Err(ErrorKind::UnexpectedEof.into()),
            BACKSPACE | DELETE => {
                let last = str::from_utf8(&line).ok().and_then(|text| text.chars().next_back());
                let len = line.len().saturating_sub(last.map_or(1, char::len_utf8));
                line.truncate(len);
            }
            CTRL_U => line.clear(),
            CTRL_W => {
                let space = line.trim_ascii_end().iter().rposition(|&byte| byte == b' ');
                line.truncate(space.map_or(0, |at| at + 1));
            }
            // Arrows, function keys and the brackets around a paste.
            ESCAPE => {
                if matches!(next()?, b'[' | b'O') {
                    while !(b'@'..=b'~').contains(&next()?) {}
                }
            }
            byte if byte.is_ascii_control() && byte != b'\t' => {}
            byte => line.push(byte),
        }
    }
}

#[test]
fn a_line_is_edited_by_the_usual_keys_and_keeps_every_other_byte() {
    let read =
        |mut typed: &[u8]| read_line(&mut typed).map(|line| line.to_vec()).map_err(|error| error.kind());
    for (typed, meant) in [
        (&b"\xd3\xc5\x9b\t\xd4\nnext\n"[..], &b"\xd3\xc5\x9b\t\xd4"[..]),
        (b"caf\xc3\xa9\x7fe\r", b"cafe"),
        (b"\xd3\xc5\xcb\x08\n", b"\xd3\xc5"),
        (b"\x7fwrong\x15one twp \x17two\x04\n", b"one two"),
        (b"\x1b[200~a\x1bOD\x1b[1;5Cb\x1b[201~\n", b"ab"),
    ] {
        assert_eq!(read(typed).unwrap(), meant);
    }
    assert_eq!(read(b"ab\x03\n"), Err(ErrorKind::Interrupted));
    assert_eq!(
        (read(b"\x04\n"), read(b"cut")),
        (Err(ErrorKind::UnexpectedEof), Err(ErrorKind::UnexpectedEof))
    );
}
