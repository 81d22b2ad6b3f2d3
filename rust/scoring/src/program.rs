//! A formula's transforms and look-ups as a list of steps, each giving numbers or codes.

use crate::buffer::Buffer;
use crate::lookup::Lookup;
use mixedord_core::{Error, Result, require};
use std::sync::Arc;

/// The code of a value that ends the pass with a fault.
pub const REFUSED: u32 = u32::MAX;
const MOST_DEGREE: usize = 15;

/// Codes below `count` are known values, `count` is a new one, and `count + 1` a missing one.
#[derive(Clone, Copy)]
pub struct Slot {
    pub count: u32,
    /// What a value that is not found becomes: `count`, `count + 1` or `REFUSED`.
    pub unseen: u32,
}

impl Slot {
    /// The code of a missing value.
    #[inline]
    pub fn missing(self) -> u32 {
        self.count + 1
    }

    #[inline]
    pub(crate) fn absent(self, value: f64) -> u32 {
        if value.is_nan() { self.missing() } else { self.unseen }
    }
}

type Operation = fn(&mut [f64], &[f64], &[f64]);

#[derive(Clone)]
enum Step {
    Number,
    Constant(f64),
    Apply(Operation, usize, usize),
    Spline { of: usize, degree: usize, basis: usize, knots: Arc<[f64]> },
    Table { of: usize, values: Arc<[f64]> },
    Key(Slot),
    Classify { slot: Slot, of: usize, lookup: Arc<Lookup> },
    Join { slot: Slot, of: [(usize, Slot); 2], lookup: Arc<Lookup> },
}

#[derive(Clone, Copy)]
pub(crate) struct Input {
    pub step: usize,
    pub finite: bool,
}

/// Each method that adds a step returns its position, by which later steps name it.
#[derive(Clone, Default)]
pub struct Program {
    steps: Vec<Step>,
    /// The steps that have work to do in each block.
    live: Vec<usize>,
    pub(crate) numbers: Vec<Input>,
    pub(crate) keys: Vec<(usize, Slot)>,
}

/// A line for each step, in whichever buffer suits it.
pub(crate) struct Registers<'a> {
    pub numbers: Buffer,
    pub codes: Buffer<u32>,
    /// For each step, the caller's own memory if it stands in for the line.
    pub borrowed: Vec<Option<&'a [f64]>>,
}

impl Registers<'_> {
    /// A step's numbers, for whole vectors of rows.
    #[inline(always)]
    pub fn line(&self, step: usize) -> &[f64] {
        self.borrowed[step].unwrap_or_else(|| self.numbers.line(step))
    }
}

impl Program {
    /// An input of numbers, in which an infinity is a fault if it must be `finite`.
    pub fn number(&mut self, finite: bool) -> usize {
        self.numbers.push(Input { step: self.steps.len(), finite });
        self.push(Step::Number)
    }

    /// An input of levels or ids.
    pub fn key(&mut self, slot: Slot) -> usize {
        self.keys.push((self.steps.len(), slot));
        self.push(Step::Key(slot))
    }

    /// The same number on every row.
    pub fn constant(&mut self, value: f64) -> usize {
        self.push(Step::Constant(value))
    }

    /// An operation on one or two earlier steps. On constants it is done at once.
    pub fn apply(&mut self, name: &str, args: &[usize]) -> Result<usize> {
        let unknown = || Error::Invalid(format!("There is no operation {name:?}."));
        let (operation, arity) = operation(name).ok_or_else(unknown)?;
        require(args.len() == arity, "An operation has the wrong number of arguments.")?;
        args.iter().try_for_each(|&arg| self.check_number(arg))?;
        let a = args[0];
        let b = args[arity - 1];
        if let (Some(a), Some(b)) = (self.value(a), self.value(b)) {
            let mut value = [0.0];
            operation(&mut value, &[a], &[b]);
            return Ok(self.constant(value[0]));
        }
        Ok(self.push(Step::Apply(operation, a, b)))
    }

    /// One B-spline basis function on a full knot vector. The end pieces extrapolate.
    pub fn spline(
        &mut self,
        of: usize,
        degree: usize,
        basis: usize,
        knots: &[f64],
    ) -> Result<usize> {
        self.check_number(of)?;
        let fits = degree <= MOST_DEGREE
            && knots.len() > 2 * degree + 1
            && basis < knots.len() - degree - 1
            && knots.is_sorted()
            && knots[degree] < knots[knots.len() - degree - 1];
        require(fits, "A spline's knots do not suit its degree.")?;
        Ok(self.push(Step::Spline { of, degree, basis, knots: knots.into() }))
    }

    /// A number for each code.
    pub fn table(&mut self, of: usize, values: &[f64]) -> Result<usize> {
        let fits = values.len() == self.slot(of)?.count as usize + 2;
        require(fits, "A table needs a value for each code.")?;
        Ok(self.push(Step::Table { of, values: values.into() }))
    }

    /// The code of a computed number.
    pub fn classify(&mut self, slot: Slot, of: usize, lookup: Arc<Lookup>) -> Result<usize> {
        self.check_number(of)?;
        Ok(self.push(Step::Classify { slot, of, lookup }))
    }

    /// The code of a pair of codes, found under `left * (right's count) + right`.
    pub fn join(&mut self, slot: Slot, of: [usize; 2], lookup: Arc<Lookup>) -> Result<usize> {
        let of = [(of[0], self.slot(of[0])?), (of[1], self.slot(of[1])?)];
        Ok(self.push(Step::Join { slot, of, lookup }))
    }

    fn push(&mut self, step: Step) -> usize {
        if !matches!(step, Step::Number | Step::Constant(_)) {
            self.live.push(self.steps.len());
        }
        self.steps.push(step);
        self.steps.len() - 1
    }

    pub(crate) fn lines(&self) -> usize {
        self.steps.len()
    }

    /// The value of a step that is the same on every row.
    pub(crate) fn value(&self, step: usize) -> Option<f64> {
        if let Step::Constant(value) = self.steps[step] { Some(value) } else { None }
    }

    pub(crate) fn slot(&self, step: usize) -> Result<Slot> {
        match self.steps.get(step) {
            Some(Step::Key(slot) | Step::Classify { slot, .. } | Step::Join { slot, .. }) => {
                Ok(*slot)
            }
            _ => Err(Error::Invalid("A step that gives codes is needed.".to_owned())),
        }
    }

    pub(crate) fn check_number(&self, step: usize) -> Result<()> {
        let holds = step < self.steps.len() && self.slot(step).is_err();
        require(holds, "A step that gives numbers is needed.")
    }

    pub(crate) fn registers<'a>(&self, width: usize) -> Registers<'a> {
        let mut numbers = Buffer::new(self.lines(), width);
        for step in 0..self.lines() {
            numbers.line_mut(step).fill(self.value(step).unwrap_or(0.0));
        }
        Registers {
            numbers,
            codes: Buffer::new(self.lines(), width),
            borrowed: vec![None; self.lines()],
        }
    }

    /// Run on loaded inputs. The failure is the step and the row of a refused value.
    pub(crate) fn run(
        &self,
        Registers { numbers, codes, borrowed }: &mut Registers,
        rows: usize,
    ) -> std::result::Result<(), (usize, usize)> {
        for &step in &self.live {
            let slot = match &self.steps[step] {
                Step::Number | Step::Constant(_) => continue,
                Step::Apply(operation, a, b) => {
                    let (above, to) = numbers.split(step);
                    let [a, b] = [*a, *b].map(|of| borrowed[of].unwrap_or(above.line(of)));
                    operation(&mut to[..rows], a, b);
                    continue;
                }
                Step::Spline { of, degree, basis, knots } => {
                    let (above, to) = numbers.split(step);
                    for (to, &x) in
                        to[..rows].iter_mut().zip(borrowed[*of].unwrap_or(above.line(*of)))
                    {
                        *to = spline(x, *degree, *basis, knots);
                    }
                    continue;
                }
                Step::Table { of, values } => {
                    for (to, &code) in
                        numbers.line_mut(step)[..rows].iter_mut().zip(codes.line(*of))
                    {
                        *to = values[code as usize];
                    }
                    continue;
                }
                Step::Key(slot) => slot,
                Step::Classify { slot, of, lookup } => {
                    for (to, &x) in codes.line_mut(step)[..rows]
                        .iter_mut()
                        .zip(borrowed[*of].unwrap_or(numbers.line(*of)))
                    {
                        *to = lookup.number(x).unwrap_or_else(|| slot.absent(x));
                    }
                    slot
                }
                Step::Join { slot, of: [(left, outer), (right, inner)], lookup } => {
                    let (above, to) = codes.split(step);
                    let pairs = above.line(*left).iter().zip(above.line(*right));
                    for (to, (&a, &b)) in to[..rows].iter_mut().zip(pairs) {
                        *to = if a < outer.count && b < inner.count {
                            let pair = i64::from(a) * i64::from(inner.count) + i64::from(b);
                            lookup.whole(pair).unwrap_or(slot.unseen)
                        } else if a > outer.count || b > inner.count {
                            slot.missing()
                        } else {
                            slot.unseen
                        };
                    }
                    slot
                }
            };
            let line = &codes.line(step)[..rows];
            let most = slot.missing();
            if line.iter().fold(false, |any, &code| any | (code > most)) {
                return Err((step, line.iter().take_while(|&&code| code <= most).count()));
            }
        }
        Ok(())
    }
}

/// An operation on lines, and its number of arguments. Most give NaN for a NaN.
fn operation(name: &str) -> Option<(Operation, usize)> {
    macro_rules! each {
        (|$a:ident| $value:expr) => {
            (|to, a, _| to.iter_mut().zip(a).for_each(|(to, &$a)| *to = $value), 1)
        };
        (|$a:ident, $b:ident| $value:expr) => {
            (|to, a, b| to.iter_mut().zip(a).zip(b).for_each(|((to, &$a), &$b)| *to = $value), 2)
        };
    }
    let found: (Operation, usize) = match name {
        "add" => each!(|a, b| a + b),
        "sub" => each!(|a, b| a - b),
        "mul" => each!(|a, b| a * b),
        "div" => each!(|a, b| a / b),
        "pow" => each!(|a, b| known(a, b, if b == 2.0 { a * a } else { a.powf(b) })),
        "min" => each!(|a, b| known(a, b, a.min(b))),
        "max" => each!(|a, b| known(a, b, a.max(b))),
        "lt" => each!(|a, b| known(a, b, a < b)),
        "le" => each!(|a, b| known(a, b, a <= b)),
        "gt" => each!(|a, b| known(a, b, a > b)),
        "ge" => each!(|a, b| known(a, b, a >= b)),
        "eq" => each!(|a, b| known(a, b, a == b)),
        "ne" => each!(|a, b| known(a, b, a != b)),
        "and" => each!(|a, b| known(a, b, a != 0.0 && b != 0.0)),
        "or" => each!(|a, b| known(a, b, a != 0.0 || b != 0.0)),
        "neg" => each!(|a| -a),
        "log" => each!(|a| a.ln()),
        "log10" => each!(|a| a.log10()),
        "log2" => each!(|a| a.log2()),
        "exp" => each!(|a| a.exp()),
        "sqrt" => each!(|a| a.sqrt()),
        "abs" => each!(|a| a.abs()),
        "missing" => each!(|a| f64::from(a.is_nan())),
        // Zero for bounds that make an interval, of which one may be open; else NaN.
        "bounded" => each!(|a, b| match (a.is_finite(), b.is_finite()) {
            (true, true) if a > b => f64::NAN,
            (false, false) => f64::NAN,
            _ => 0.0,
        }),
        _ => return None,
    };
    Some(found)
}

#[inline(always)]
fn known(a: f64, b: f64, value: impl Into<f64>) -> f64 {
    if a.is_nan() || b.is_nan() { f64::NAN } else { value.into() }
}

/// Cox and de Boor's recursion, on the nonempty span that holds `x` or is nearest to it.
fn spline(x: f64, degree: usize, basis: usize, knots: &[f64]) -> f64 {
    if !x.is_finite() {
        return f64::NAN;
    }
    let low = knots[degree];
    let high = knots[knots.len() - degree - 1];
    let span = knots.partition_point(|&knot| knot <= x.max(low) && knot < high) - 1;
    if span < basis || span > basis + degree {
        return 0.0;
    }
    let knots = &knots[basis..];
    let mut values = [0.0; MOST_DEGREE + 1];
    values[span - basis] = 1.0;
    let ramp = |zero: f64, one: f64| if zero == one { 0.0 } else { (x - zero) / (one - zero) };
    for order in 1..=degree {
        for i in 0..=degree - order {
            values[i] = ramp(knots[i], knots[i + order]) * values[i]
                + ramp(knots[i + order + 1], knots[i + 1]) * values[i + 1];
        }
    }
    values[0]
}
