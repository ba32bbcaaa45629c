// The shapes of the data that content.py and slices.py write, and of the page's state.

type Figure = number | null;
type Colour = [number, number, number];
type MeasureKey = "volume" | "fat" | "fatLeft" | "fatRight" | "dice" | "confidence";
type View = "study" | "draw" | "review" | "cases" | "plots";

interface Flag {
  code: string;
  message: string;
  meaning: string;
  /** A class's name, or empty for the whole case. */
  name: string;
}

/** What was said of a class or, without a name, of the whole case. */
interface Row {
  name: string;
  verdict: string;
  words: string;
  note: string;
  maskDigest: string;
}

interface Standing {
  rows: Row[];
  rejected: string[];
  outcome: "right" | "wrong" | "";
  hasChanged: boolean;
}

/** Each measure has a figure per class, or none at all. */
interface Case extends Record<MeasureKey, Figure[]> {
  name: string;
  rank: number;
  /** Empty while the case has no figures. */
  source: string;
  digest: string;
  failure: string;
  standing: Standing;
  hasPictures?: boolean;
  flags: Flag[];
  remarks: Flag[];
  leakageFlags: Flag[];
  atEdge: string[];
  /** The likely error of each volume, as a share of it. */
  error: Figure[];
  meanDice: Figure;
  meanConfidence: Figure;
  /** The mask's figures, then the labels'. */
  volumePair: [Figure[], Figure[]];
  fatPair: [Figure[], Figure[]];
}

interface Class {
  name: string;
  value: number;
  colour: Colour;
}

interface ClassInCohort extends Class {
  compared: number;
  dice: Figure;
  /** The bias, then the lower and the upper limit of agreement. */
  volumeLimits: Figure[];
  fatLimits: Figure[];
}

interface Measure {
  key: MeasureKey;
  title: string;
  format: (value: Figure | undefined) => string;
}

/** A column of the manifest, in the order of the cases. A missing value is an empty cell. */
interface Covariate {
  heading: string;
  cells: string[];
  numbers: Figure[] | null;
  isQuantity: boolean;
}

/** A random sample's cases in the order of drawing, and the next that needs a verdict. */
interface Sample {
  cases: string[];
  words: string;
  next: string;
}

interface Cohort {
  order: string;
  classes: ClassInCohort[];
  cases: Case[];
  covariates: Covariate[];
  /** The last is the present model's. */
  samples: Sample[];
  checksOff: string[];
}

/** Axes run towards R, A, S. A slice's place counts along its axis. */
interface Layout {
  shape: number[];
  spacingMm: number[];
  isFlipped: boolean[];
  box: [number, number][];
  axis: number;
  start: number[];
  channels: string[];
  first: number;
}

interface Plane {
  axis: number;
  place: number;
}

/** A slice of a channel, in rows from the top left. Values of `NO_VALUE` are unknown. */
interface Picture {
  width: number;
  height: number;
  values: Uint8Array | Uint16Array;
  white: number;
}

type SliceState = "confirmed" | "touched" | "estimated" | "drawn" | "";

/** A case's slices, whether they are in the page or come from the workbench. */
interface Scan extends Layout {
  /** The voxels that a picture covers. */
  cover: [number, number][];
  /** By axis, the places of the slices that there are. */
  places: number[][];
  legend: SliceState[];
  picture(plane: Plane, channel: number): Promise<Picture>;
  /** Class indices, pixel for pixel as in a picture. */
  labels(plane: Plane): Uint8Array;
  reference(plane: Plane): Uint8Array | null;
  sliceStates(axis: number): SliceState[];
  /** The slice that is most worth drawing. */
  advised(): Plane | null;
}

/** A slice that is on the screen. */
interface Shown extends Plane {
  scan: Scan;
  picture: Picture;
  /** Its fat fractions, if the scan has any. */
  fractions: Picture | null;
}

/** Where a picture lies on a canvas: its corner, and the size of one of its pixels. */
interface Frame {
  left: number;
  top: number;
  dx: number;
  dy: number;
  pixelsPerMm: number;
}

type Column = { id: string; title: string } & (
  | { text: (one: Case) => string; number?: (one: Case) => Figure | undefined; style?: string }
  | { text?: undefined; number: (one: Case) => Figure | undefined; format: Measure["format"] }
);

/** What decides which cases are listed, and in which order. */
interface Listing {
  filter: string;
  /** A covariate's heading and the value that it must have; empty for any. */
  column: string;
  value: string;
  search: string;
  /** A column's `id`, or empty for the filter's own order. */
  sortBy: string;
  isDescending: boolean;
  measure: MeasureKey;
}

interface State extends Listing {
  view: View;
  cohort: Cohort;
  classes: Class[];
  listed: Case[];
  page: number;
  /** The open case's name, and its figures once they are known. */
  current: string;
  summary: Case | null;
  isSummaryOutdated: boolean;
  /** Where the review goes on after a look at another case. */
  place: string;
  /** A class index, or 0 for the whole case. */
  structure: number;

  /** The open case's slices, or why there are none. */
  scan: Scan | string;
  /** Counts the changes to its mask. */
  maskVersion: number;
  axis: number;
  position: number[];
  shown: Shown | null;
  zoom: number;
  /** From the middle of the body, in millimetres across and down. */
  pan: number[];
  channel: string;
  brightness: number;
  contrast: number;
  showsMask: boolean;
  showsFill: boolean;
  showsNames: boolean;
  showsReference: boolean;

  plotClass: number;
  /** A covariate's heading, or empty. */
  splitBy: string;
  inQuartiles: boolean;
}
