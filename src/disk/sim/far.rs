//! Simulated disks that compute, and the ways in which they get it wrong.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Machine;
use crate::base::wire::checksum;
use crate::disk::sum::{CHECKSUM, Grid, Stamp, SumOrder};
use crate::disk::{Access, Backing, Claim, Disk, Location, Log, Space};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    /// A bit of every other answer is wrong, as with bad memory.
    Slip,
    /// All answers are those of a shard with one other byte, so they agree with each other.
    Forgery,
    /// It says that all is well, and answers with zeros for what it has not got.
    Bluff,
    /// An answer is too short.
    Stub,
}

impl Lie {
    pub const ALL: [Lie; 4] = [Lie::Slip, Lie::Forgery, Lie::Bluff, Lie::Stub];
}

pub struct Computing {
    pub disk: Arc<dyn Disk>,
    pub machine: Machine,
    pub location: Location,
    /// Set in the copy through which a forgery reads.
    pub forged: Option<(Stamp, Grid)>,
}

impl Disk for Computing {
    fn sum(&self, name: &str, order: &SumOrder) -> io::Result<Option<Bytes>> {
        let (lie, mut rng) = {
            let mut world = self.machine.0.lock();
            world.sums += 1;
            (world.disks.get(&self.location).and_then(|disk| disk.lie), world.rng.fork())
        };
        let honest = order.compute(&*self.disk, name);
        let sum = match (lie, honest) {
            (Some(Lie::Bluff), Ok(None)) => vec![0; order.result_len()],
            (Some(Lie::Bluff), Err(error)) if error.kind() == io::ErrorKind::NotFound => {
                vec![0; order.result_len()]
            }
            (Some(Lie::Slip), Ok(Some(sum))) if rng.bool() => {
                let mut sum = sum.to_vec();
                sum[rng.usize(..order.result_len())] ^= 1 << rng.u8(..8);
                sum
            }
            (Some(Lie::Stub), Ok(Some(sum))) => sum[1..].to_vec(),
            (Some(Lie::Forgery), Ok(Some(_))) => {
                let (stamp, grid, _, _) = order.clone().into();
                let (disk, machine, location) =
                    (self.disk.clone(), self.machine.clone(), self.location.clone());
                self.machine.0.lock().wrong_sums += 1;
                return order
                    .compute(&Computing { disk, machine, location, forged: Some((stamp, grid)) }, name);
            }
            (_, honest) => return honest,
        };
        self.machine.0.lock().wrong_sums += 1;
        Ok(Some(sum.into()))
    }

    fn read(&self, name: &str, range: Range<u64>, access: Access) -> io::Result<Bytes> {
        let bytes = self.disk.read(name, range.clone(), access)?;
        let Some((stamp, grid)) = self.forged else { return Ok(bytes) };
        let (mut bytes, stride) = (bytes.to_vec(), grid.block + CHECKSUM);
        let choice = checksum(self.location.as_bytes()) as usize;
        let index = choice % (grid.planes * grid.columns);
        let block =
            (index * stride).checked_sub(range.start as usize).and_then(|at| bytes.get_mut(at..at + stride));
        if let Some(block) = block.filter(|block| stamp.verify(index, block)) {
            block[(choice >> 12) % grid.block] ^= (choice >> 24) as u8 | 1;
            stamp.apply(index, block);
        }
        Ok(bytes.into())
    }

    fn space(&self) -> io::Result<Space> {
        Ok(Space { backing: Backing::Far, ..self.disk.space()? })
    }

    fn put(&self, name: &str, data: &[u8]) -> io::Result<()> {
        self.disk.put(name, data)
    }

    fn put_vital(&self, name: &str, data: &[u8]) -> io::Result<()> {
        self.disk.put_vital(name, data)
    }

    fn flush(&self, folder: &str) -> io::Result<()> {
        self.disk.flush(folder)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.disk.remove(name)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.disk.list(folder)
    }

    fn start_log(&self, name: &str) -> io::Result<Box<dyn Log>> {
        self.disk.start_log(name)
    }

    fn lock(&self, for_writing: bool) -> io::Result<Claim> {
        self.disk.lock(for_writing)
    }
}
