pub mod code;
pub mod gf;
