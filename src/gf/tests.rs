use super::*;

/// Shift-and-add multiplication, which shares no table with the real one.
fn long_mul(a: u8, b: u8) -> u8 {
    let product = (0..8).filter(|bit| b >> bit & 1 == 1).fold(0u16, |sum, bit| sum ^ (u16::from(a) << bit));
    (8..15).rev().fold(product, |p, bit| if p >> bit & 1 == 1 { p ^ (0x11D << (bit - 8)) } else { p }) as u8
}

fn pairs() -> impl Iterator<Item = (u8, u8)> {
    (0..=255).flat_map(|a| (0..=255).map(move |b| (a, b)))
}

#[test]
fn scalars_follow_the_field_polynomial() {
    for (a, b) in pairs() {
        assert_eq!(mul(a, b), long_mul(a, b));
        assert_eq!(pow(a, usize::from(b) + 1), long_mul(pow(a, b.into()), a));
        assert!(b == 0 || mul(div(a, b), b) == a);
    }
}

/// Checks the GFNI tables on any x86 CPU, by the instruction's definition.
#[cfg(target_arch = "x86_64")]
#[test]
fn affine_matrices_multiply() {
    for (a, b) in pairs() {
        let rows = scalar::AFFINE[usize::from(a)].to_le_bytes();
        let product = (0..8).fold(0, |sum, bit| sum | ((rows[7 - bit] & b).count_ones() as u8 & 1) << bit);
        assert_eq!(product, long_mul(a, b));
    }
}

#[test]
fn every_kernel_multiplies_every_pair() {
    let source: Vec<u8> = (0..=255).collect();
    for kernel in Kernel::available() {
        println!("testing kernel {}", kernel.name());
        for weight in 0..=255 {
            let mut target = vec![0x5A; 256];
            kernel.mul_add(&mut target, weight, &source);
            let expected: Vec<u8> = source.iter().map(|&b| 0x5A ^ long_mul(weight, b)).collect();
            assert_eq!(target, expected, "{}", kernel.name());
        }
    }
}

#[test]
fn every_kernel_runs_programs_at_any_length_and_alignment() {
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..300 {
        let len =
            if round < 280 { round } else { rng.usize(4000..if round < 297 { 10_000 } else { 200_000 }) };
        let (sources, targets, skew) = (rng.usize(1..9), rng.usize(1..8), rng.usize(0..64));
        let data: Vec<Vec<u8>> =
            (0..sources).map(|_| (0..len + skew).map(|_| rng.u8(..)).collect()).collect();
        let inputs: Vec<&[u8]> = data.iter().map(|input| &input[skew..]).collect();
        let mut weights = Matrix::zero(targets, sources);
        for cell in weights.rows_mut().flatten() {
            *cell = rng.u8(..=[1, 3, 255][round % 3]);
        }
        // As the codes have them: a row of ones, a source that counts twice another, and one that a target lacks.
        let (from, to) = (rng.usize(..sources), rng.usize(..sources));
        for (target, row) in weights.rows_mut().enumerate().filter(|_| round % 2 == 0) {
            if target == 0 {
                row.fill(1);
            }
            row[to] = if target == 1 && round % 4 == 0 { 0 } else { mul(row[from], 2) };
        }
        let mut builder = ProgramBuilder::default();
        builder.stage((0..targets).map(|t| Sum {
            target: Slot::Scratch(t),
            terms: (0..sources).map(|s| (Slot::Input(s), weights[t][s])).collect(),
        }));
        builder
            .stage((0..targets).map(|t| Sum { target: Slot::Output(t), terms: vec![(Slot::Scratch(t), 1)] }));
        let program = builder.finish();
        let byte =
            |t: usize, i: usize| (0..sources).fold(0, |sum, s| sum ^ long_mul(weights[t][s], inputs[s][i]));
        let expected: Vec<Vec<u8>> = (0..targets).map(|t| (0..len).map(|i| byte(t, i)).collect()).collect();
        for kernel in Kernel::available() {
            let mut results = vec![vec![0xEE; len]; targets];
            let mut outputs: Vec<&mut [u8]> = results.iter_mut().map(Vec::as_mut_slice).collect();
            program.run_on(kernel, &inputs, &mut outputs);
            assert_eq!(results, expected, "{} at length {len}", kernel.name());
        }
    }
}

#[test]
fn a_span_expresses_exactly_the_rows_inside_it() {
    let known: [&[u8]; 4] = [&[0, 1, 0, 0], &[3, 7, 1, 0], &[6, 14, 2, 0], &[1, 0, 1, 0]];
    let span = Span::new(4, &known);
    let wanted = [9, 8, 7, 0];
    let mut sum = [0; 4];
    for (row, weight) in span.express(&wanted).unwrap() {
        assert_ne!(row, 2, "a dependent row was used");
        Kernel::fastest().mul_add(&mut sum, weight, known[row]);
    }
    assert_eq!(sum, wanted);
    assert_eq!(span.express(&[0, 0, 0, 1]), None);
}

#[test]
fn invertibility_tells_cauchy_from_singular() {
    assert!(Matrix::cauchy(40, 40).has_inverse());
    assert!(!Matrix::from_fn(3, 3, |row, column| mul(row as u8 + 1, column as u8 + 5)).has_inverse());
}
