//! Field elements, and the per-coefficient tables that the kernels use.
//! Addition is XOR.

const POLYNOMIAL: u16 = 0x11D;

/// Powers of the generator 2, twice over so that two logarithms can be added.
const EXP: [u8; 510] = {
    let mut table = [0; 510];
    let mut value: u16 = 1;
    let mut i = 0;
    while i < table.len() {
        table[i] = value as u8;
        value <<= 1;
        if value > 0xFF {
            value ^= POLYNOMIAL;
        }
        i += 1;
    }
    table
};

const LOG: [u8; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 255 {
        table[EXP[i] as usize] = i as u8;
        i += 1;
    }
    table
};

pub const fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    EXP[LOG[a as usize] as usize + LOG[b as usize] as usize]
}

/// The inverse of `a`. Zero maps to zero, so that a damaged coefficient gives
/// a singular matrix and not a panic.
pub const fn inv(a: u8) -> u8 {
    if a == 0 {
        return 0;
    }
    EXP[255 - LOG[a as usize] as usize]
}

pub const fn div(a: u8, b: u8) -> u8 {
    mul(a, inv(b))
}

pub const fn pow(a: u8, exponent: usize) -> u8 {
    match (a, exponent) {
        (_, 0) => 1,
        (0, _) => 0,
        _ => EXP[LOG[a as usize] as usize * (exponent % 255) % 255],
    }
}

/// The products of one coefficient with every low and every high nibble.
#[derive(Clone, Copy)]
#[repr(C, align(32))]
pub struct Nibbles {
    pub low: [u8; 16],
    pub high: [u8; 16],
}

pub static NIBBLES: [Nibbles; 256] = {
    let mut tables = [Nibbles { low: [0; 16], high: [0; 16] }; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (coefficient, nibble) = (i / 16, i % 16);
        tables[coefficient].low[nibble] = mul(coefficient as u8, nibble as u8);
        tables[coefficient].high[nibble] = mul(coefficient as u8, (nibble as u8) << 4);
        i += 1;
    }
    tables
};

/// Multiplication by each coefficient as the bit matrix of GF2P8AFFINEQB, in
/// which byte `7 - i` selects the input bits that make output bit `i`.
/// (GF2P8MULB is fixed to another polynomial.)
#[cfg(target_arch = "x86_64")]
pub static AFFINE: [u64; 256] = {
    let mut matrices = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (coefficient, input, output) = (i / 64, i / 8 % 8, i % 8);
        let bit = (mul(coefficient as u8, 1 << input) >> output) & 1;
        matrices[coefficient] |= (bit as u64) << (8 * (7 - output) + input);
        i += 1;
    }
    matrices
};
