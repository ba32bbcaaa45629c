// The shapes of the page's data, which content.py writes, and of its state.

type Figure = number | null;
type Colour = [number, number, number];
type MeasureKey = "volume" | "fat" | "fatLeft" | "fatRight" | "dice" | "confidence";

interface Flag {
  code: string;
  message: string;
  meaning: string;
  /** A class's name, or empty for the whole case. */
  name: string;
}

/** Each measure has a figure per class, or none at all. */
interface Case extends Record<MeasureKey, Figure[]> {
  name: string;
  rank: number;
  source: string;
  hasPictures: boolean;
  isAsked: boolean;
  flags: Flag[];
  remarks: Flag[];
  leakageFlags: Flag[];
  atEdge: string[];
  /** In a finished mask, the slices of each class that a person drew. */
  drawn: { name: string; axis: number; slices: number[] }[];
  meanDice: Figure;
  meanConfidence: Figure;
  /** The mask's figures, then the labels'. */
  volumePair: [Figure[], Figure[]];
  fatPair: [Figure[], Figure[]];
  /** The digests of the present voxels: of the whole mask, then of each class. */
  digests: string[][];
}

interface Class {
  name: string;
  /** What it is called while nobody has named it. */
  placeholder: string;
  colour: Colour;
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

/** A row of qc.csv. `mask` is the digest of what was judged. */
interface Row {
  case: string;
  name: string;
  verdict: string;
  note: string;
  mask: string;
}

/** A row as the browser stores it. Earlier releases stored the same, without `earlier`. */
interface Entry extends Row {
  time: number;
  isDownloaded: boolean;
  /** The verdicts on earlier masks that this one has replaced, by digest. */
  earlier?: Record<string, string>;
}

/** A case of a random sample, with the digests of its mask as drawn and the verdicts on that. */
interface Draw {
  case: string;
  status: "as drawn" | "corrected" | "failed" | "gone";
  digests: [string, string[]][];
  verdicts: [string, string][];
}

interface Sample {
  draws: Draw[];
  population: number;
  /** How many cases could not be drawn, as the model has not been run on them. */
  unpredicted: number;
}

interface PageData {
  classes: Class[];
  cases: Case[];
  covariates: Covariate[];
  sample: Sample | null;
  earlierSamples: Sample[];
  storageKey: string;
  file: { savedAt: number; rows: (Row & { isByDate: boolean })[] };
}

/** The file's rows and the browser's entries, merged. */
interface Ledger {
  byCase: Map<string, Map<string, Entry>>;
  /** The browser's entries that lost to a newer file. */
  overruled: Entry[];
  /** The entries on classes that this page does not have. */
  foreign: Entry[];
}

type Outcome = "right" | "wrong" | "";

interface Stack<Picture = HTMLImageElement, Labels = Uint8Array> {
  axis: number;
  indices: number[];
  width: number;
  height: number;
  columns: number;
  sprites: Picture[];
  mask: Labels;
  reference: Labels | null;
}

/** The first stack is the one to scroll through. */
interface Pictures<Planes = Stack> {
  channels: string[];
  first: number;
  start: number;
  box: [number, number][];
  spacingMm: number[];
  /** By axis, the numbers that the scan's file gives to the first and the last slice. */
  numbering: [number, number][];
  stacks: Planes[];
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
  listed: Case[];
  page: number;
  current: Case;
  /** Where the review goes on after a look at another case. */
  place: Case;
  /** A class index, or 0 for the whole case. */
  structure: number;

  ledger: Ledger;
  /** Changes with the ledger, but not with the wording of a note. */
  ledgerOutline: string;

  pictures: Pictures | "loading" | "none" | "unreadable";
  slice: number;
  channel: string;
  brightness: number;
  showsMask: boolean;
  showsFill: boolean;
  showsReference: boolean;

  plotClass: number;
  /** A covariate's heading, or empty. */
  splitBy: string;
  inQuartiles: boolean;
}
