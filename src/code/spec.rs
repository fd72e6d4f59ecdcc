//! A code as it is stored and named: its kind, its numbers, and the limits.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::construction::{Construction, Drift, require};
use super::{Shape, ShardSet};
use super::{aligned, approximate, clay, cooperative, grouped, less, miser, permutation, rs, transfer};

pub const MAX_SHARDS: usize = ShardSet::CAPACITY;
pub const MAX_PLANES: usize = 256;
pub const MAX_DATA_PLANES: usize = 1024;

/// The order of the variants is part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Rs,
    Miser,
    Clay,
    Permutation,
    Grouped,
    Transfer,
    Aligned,
    Approximate,
    Cooperative,
    Less,
    /// That of the segments on fast disks, and of no pool: every shard is the data.
    Copies,
}

impl Kind {
    pub const ALL: [Kind; 10] = [
        Kind::Rs,
        Kind::Miser,
        Kind::Clay,
        Kind::Permutation,
        Kind::Grouped,
        Kind::Transfer,
        Kind::Aligned,
        Kind::Approximate,
        Kind::Cooperative,
        Kind::Less,
    ];

    /// Whether data shards repair more cheaply than parity, so that the data
    /// roles should stay on the same disks rather than rotate.
    pub fn favours_data(self) -> bool {
        matches!(self, Kind::Miser | Kind::Permutation | Kind::Grouped | Kind::Aligned)
    }
}

crate::base::text::display_in_lowercase!(Kind);

impl FromStr for Kind {
    type Err = CodeError;
    fn from_str(name: &str) -> Result<Kind, CodeError> {
        let named = |kind: &Kind| kind.to_string().eq_ignore_ascii_case(name.trim());
        Kind::ALL.into_iter().find(named).ok_or_else(|| CodeError::Unknown(name.to_owned()))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum CodeError {
    #[error("there is no code {0:?}; choose auto or one of {names}", names = Kind::ALL.map(|k| k.to_string()).join(", "))]
    Unknown(String),
    #[error(
        "{data}+{parity} is not possible: a segment has at least 1 data shard, at least 1 parity shard, \
         and at most {MAX_SHARDS} shards; choose other values for --data and --parity"
    )]
    Size { data: usize, parity: usize },
    #[error("{kind} cannot be built at {data}+{parity}: {reason}{advice}")]
    Unfit { kind: Kind, data: usize, parity: usize, reason: String, advice: String },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CodeSpec {
    pub kind: Kind,
    pub data: u8,
    pub parity: u8,
    /// Helpers in a `miser` repair; `n - 1` for every other code.
    pub helpers: u8,
    /// What a search found, for the codes that need one.
    pub coefficients: Vec<u8>,
}

impl fmt::Display for CodeSpec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}+{}", self.kind, self.data, self.parity)
    }
}

impl CodeSpec {
    /// Checks a shape and finds its coefficients, verified over all loss patterns.
    pub fn design(
        kind: Kind,
        data: usize,
        parity: usize,
        helpers: Option<usize>,
    ) -> Result<CodeSpec, CodeError> {
        check_size(data, parity)?;
        let helpers = helpers.unwrap_or(data + parity - 1).min(u8::MAX.into()) as u8;
        let mut spec =
            CodeSpec { kind, data: data as u8, parity: parity as u8, helpers, coefficients: Vec::new() };
        let shape = spec.shape()?;
        let found = match kind {
            Kind::Permutation => permutation::search(shape),
            Kind::Grouped => grouped::search(shape),
            Kind::Aligned => aligned::search(shape),
            Kind::Less => less::search(shape),
            _ => Ok(Vec::new()),
        };
        spec.coefficients = found.map_err(|reason| spec.unfit(reason))?;
        Ok(spec)
    }

    pub fn copies(count: usize) -> CodeSpec {
        let others = count.saturating_sub(1) as u8;
        CodeSpec { kind: Kind::Copies, data: 1, parity: others, helpers: others, coefficients: Vec::new() }
    }

    pub fn shards(&self) -> usize {
        usize::from(self.data) + usize::from(self.parity)
    }

    pub fn shape(&self) -> Result<Shape, CodeError> {
        let (data, parity): (usize, usize) = (self.data.into(), self.parity.into());
        check_size(data, if self.kind == Kind::Copies { parity.max(1) } else { parity })?;
        self.fit(data, parity).map_err(|reason| self.unfit(reason))
    }

    fn fit(&self, k: usize, r: usize) -> Result<Shape, String> {
        let helpers = usize::from(self.helpers);
        require(self.kind == Kind::Miser || helpers == k + r - 1, "only miser takes --helpers")?;
        let one_parity_suffices = matches!(self.kind, Kind::Rs | Kind::Transfer | Kind::Miser | Kind::Copies);
        require(self.kind != Kind::Copies || k == 1, "it has one data shard")?;
        require(r >= 2 || one_parity_suffices, "it needs at least 2 parity disks")?;
        let planes = match self.kind {
            Kind::Rs | Kind::Copies => 1,
            Kind::Miser => miser::planes(k, r, helpers)?,
            Kind::Clay => clay::planes(k, r),
            Kind::Permutation => permutation::planes(k, r)?,
            Kind::Grouped => r,
            Kind::Transfer => transfer::planes(k, r)?,
            Kind::Aligned => aligned::planes(k, r)?,
            Kind::Approximate => 2,
            Kind::Cooperative => cooperative::planes(k, r)?,
            Kind::Less => less::planes(k, r)?,
        };
        let repeated = if self.kind == Kind::Transfer { k * (k - 1) / 2 } else { 0 };
        let data_planes = k.saturating_mul(planes) - repeated;
        if planes > MAX_PLANES || data_planes > MAX_DATA_PLANES {
            return Err(format!(
                "it needs {planes} planes in each shard and {data_planes} of data in a segment, \
                 and the limits are {MAX_PLANES} and {MAX_DATA_PLANES}"
            ));
        }
        Ok(Shape { data: k, parity: r, planes, data_planes })
    }

    /// Builds the construction. The spec may come from a disk, so nothing is assumed.
    pub(super) fn construct(&self, drift: &[Drift]) -> Result<(Shape, Box<dyn Construction>), CodeError> {
        fn boxed(construction: impl Construction + 'static) -> Box<dyn Construction> {
            Box::new(construction)
        }
        let shape = self.shape()?;
        let built = match self.kind {
            Kind::Approximate => approximate::Approximate::new(shape, drift).map(boxed),
            _ if !drift.is_empty() => None,
            Kind::Grouped => grouped::Grouped::new(shape, &self.coefficients).map(boxed),
            Kind::Aligned => aligned::Aligned::new(shape, &self.coefficients).map(boxed),
            Kind::Less => less::Less::new(shape, &self.coefficients).map(boxed),
            Kind::Rs => Some(boxed(rs::ReedSolomon(shape))),
            Kind::Copies => Some(boxed(rs::Copies(shape))),
            Kind::Miser => Some(boxed(miser::Miser::new(shape))),
            Kind::Clay => Some(boxed(clay::Clay::new(shape))),
            Kind::Permutation => permutation::Permutation::new(shape, &self.coefficients).map(boxed),
            Kind::Transfer => Some(boxed(transfer::Transfer(shape))),
            Kind::Cooperative => Some(boxed(cooperative::Cooperative(shape))),
        };
        Ok((shape, built.ok_or_else(|| self.unfit("its stored coefficients are malformed".to_owned()))?))
    }

    fn unfit(&self, reason: String) -> CodeError {
        let (data, parity): (usize, usize) = (self.data.into(), self.parity.into());
        CodeError::Unfit { kind: self.kind, data, parity, reason, advice: String::new() }
    }
}

pub fn check_size(data: usize, parity: usize) -> Result<(), CodeError> {
    if data == 0 || parity == 0 || data.saturating_add(parity) > MAX_SHARDS {
        return Err(CodeError::Size { data, parity });
    }
    Ok(())
}
