// One row's story. Rows and keys are JSON text, and each part has its finding both as a state and as a sentence.

/** What becomes of one of the source's rows for a key. */
export type Fate = 'wins' | 'loses' | 'ties' | 'where' | 'deleteWhen' | 'deleted';

export interface LastChange {
  version: number;
  at: string;
  /** What the commit did to the source's rows for the key. */
  operation: 'insert' | 'update' | 'delete';
  /** For an update of one row: the columns that it changed. */
  columns: string[];
}

export interface SourceStory {
  /** `where` and `deleteWhen`: the source has the row, and that setting keeps it out. `tie`: no row wins. */
  state: 'present' | 'absent' | 'where' | 'deleteWhen' | 'tie' | 'unknown';
  explanation: string;
  /** The version that was read. Null for a source that has no one version. */
  version: number | null;
  /** What the targets should hold, after the transforms. */
  row: string | null;
  /** How many rows the source has for the key, and the first of them, with the one that counts on top. */
  rowCount: number;
  rows: { fate: Fate; row: string; winnerBy: string | null }[];
  /** Null if the source keeps no history, or what is left of it does not change the key. */
  lastChange: LastChange | null;
  error: string | null;
}

/** Why something is not as the source has it. */
export type Cause =
  'parked' | 'held' | 'stopped' | 'paused' | 'notStarted' | 'resync' | 'lag' | 'setting' | 'changed';

export interface PublishedStory {
  /** `current`: the topics agree with the source. */
  state: 'current' | 'behind' | 'unknown';
  cause: Cause | null;
  explanation: string;
  row: string | null;
  /** Of the key's last event. */
  version: number | null;
  at: string | null;
  error: string | null;
}

export interface SinkStory {
  name: string;
  /** `absent`: it lacks the row, as it should. `present`: it has a row, and nothing can be read to compare that with. */
  state: 'equal' | 'absent' | 'missing' | 'different' | 'extra' | 'present' | 'unknown';
  cause: Cause | null;
  explanation: string;
  row: string | null;
  /** For `different`: the columns that differ. */
  columns: string[];
  parked: { code: string; reason: string; version: number; parkedAt: string } | null;
  error: string | null;
}

export interface RowStory {
  pipeline: string;
  key: string;
  /** False if the source, the topics or a target could not be read. */
  complete: boolean;
  source: SourceStory;
  /** Rejected input in which the key's values occur, and how much there is in all. */
  rejected: { total: number; matches: { code: string; reason: string; origin: string; content: string }[] };
  published: PublishedStory;
  sinks: SinkStory[];
}
