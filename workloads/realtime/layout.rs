//! Smith's two machines, as each axis's share of the controller's Petri net.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Layout {
    CanPacker,
    TwoDrums,
}

/// One step of a drum's or conveyor's cycle. Sliders are numbered as in [`Layout::sliders`].
#[derive(Clone, Copy)]
pub enum Stage {
    /// Be held for this slider, and then released by it: two commit blocks.
    Serve(usize),
    Turn,
}

pub struct Slider {
    pub role: &'static str,
    /// The axes that it needs, numbered as in [`Layout::axes`].
    pub axes: [usize; 2],
    /// Whether it approaches before it has a permit, and so has a decision point.
    pub runs_ahead: bool,
}

impl Layout {
    /// Each drum or conveyor, with its cycle from the start marking.
    pub fn axes(self) -> &'static [(&'static str, &'static [Stage])] {
        use Stage::{Serve, Turn};
        match self {
            Layout::TwoDrums => &[("drum", &[Serve(0), Turn]), ("drum", &[Serve(0), Turn])],
            Layout::CanPacker => &[
                ("drum", &[Serve(0), Turn, Serve(1), Turn]),
                ("drum", &[Serve(0), Turn, Serve(2), Turn]),
                ("conveyor", &[Serve(2), Serve(1)]),
            ],
        }
    }

    pub fn sliders(self) -> &'static [Slider] {
        match self {
            Layout::TwoDrums => &[Slider { role: "slider", axes: [0, 1], runs_ahead: true }],
            Layout::CanPacker => &[
                Slider { role: "slider", axes: [0, 1], runs_ahead: true },
                Slider { role: "feeder-slider", axes: [0, 2], runs_ahead: false },
                Slider { role: "conveyor-slider", axes: [1, 2], runs_ahead: false },
            ],
        }
    }
}
