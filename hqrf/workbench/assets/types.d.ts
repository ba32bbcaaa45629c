// The shapes of what requests.py answers, and of the workbench's own state.

type Tool = "lasso" | "brush" | "eraser" | "spread" | "picker";
type JobKind = "train" | "predict" | "measure";

/** As edits.py describes it. */
interface Edit extends Plane {
  kind: "paint" | "spread" | "confirm" | "reopen";
  areas?: { value: number; runs: number[][] }[];
  values?: number[];
  within?: number[];
}

/** A box of the mask, as deflated bytes, and what else changes with the revision. */
interface Voxels {
  box: [number, number][];
  labels: string;
  marks: string;
  /** The label values that the mask has. */
  present: number[];
  /** By axis, the slices that hold a class, and those in which a person has set voxels. */
  filled: number[][];
  touched: number[][];
  /** A class index, an axis and a place. */
  confirmed: number[][];
  /** The classes that have no volume yet. */
  unfinished: string[];
  /** A question about outlines that the confirmed slices seem to lack. It may be empty. */
  forgotten: string;
  next: [number, number] | null;
}

interface MaskChanges {
  /** 0 if the case has no mask. */
  revision: number;
  /** The revision that a person last made. hqrf's estimates leave it as it is. */
  step: number;
  /** The revision that an edit was applied to. */
  before?: number;
  digest: string;
  classes: Class[];
  /** Why the mask cannot be changed, and why the last estimate failed. */
  refusal: string;
  problem: string;
  isEstimating: boolean;
  isOutdated: boolean;
  standing: Standing;
  use: "nothing" | "this mask" | "an earlier mask" | "its labels";
  voxels?: Voxels;
}

/** A request that changes the study. It is sent again until it is saved or refused. */
interface Change {
  request: string;
  case: string;
  /** The rest of the request, at the time of sending. Without it, nothing is sent. */
  body: () => object | null;
  /** Shows it in the mask before it is saved. */
  edit?: Edit;
  // biome-ignore lint/suspicious/noExplicitAny: each request has an answer of its own
  done: (answer: any) => unknown;
}

interface Score {
  name: string;
  dice: Figure;
  volumeError: Figure;
  change: Figure;
}

interface Job {
  kind: JobKind;
  outcome: "running" | "done" | "failed" | "cancelled";
  stage: string;
  done: number;
  total: number | null;
  warnings: string[];
  result: string;
  scores: Score[];
}

interface Overview {
  title: string;
  classes: Class[];
  step:
    | "name"
    | "draw"
    | "continue"
    | "add class"
    | "train"
    | "predict next"
    | "correct"
    | "predict"
    | "review";
  /** Whether every case's history has been read. */
  isComplete: boolean;
  nCases: number;
  nMasks: number;
  nUnpredicted: number;
  nWanted: number;
  nTraining: number;
  /** The scans to draw next. */
  upcoming: string[];
  drawn: {
    name: string;
    nConfirmed: number;
    state: "begun" | "used" | "changed" | "labelled";
    lacks: string[];
  }[];
  /** The training scans whose masks, with their verdicts, are adopted again before training. */
  adopted: string[];
  /** A class that too few training scans have. */
  rareClass: string;
  model: { isOutdated: boolean; scores: Score[] } | null;
  problem: string;
}

interface Bench {
  mask: (MaskChanges & { voxels: Voxels }) | null;
  nUnsaved: number;
  /** Why the server cannot be reached, or cannot save. */
  obstacle: string;
  tool: Tool;
  /** In voxels. */
  brushWidth: number;
  limit: string;
  /** The percentage of fat from which a voxel is fat. */
  threshold: number;
  protects: boolean;
  overview: Overview | string;
  job: Job | null;
  /** Those of the last training, which has the change against the model before. */
  scores: Score[];
  isCompiling: boolean;
  nUnmeasured: number;
}
