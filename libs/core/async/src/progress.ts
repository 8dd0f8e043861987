/** How far a piece of long work has come. */
export interface Progress {
  /** What is worked on, such as `customers → app`. The time left is estimated for each label. */
  label: string;
  done: number;
  /** An estimate will do, and it may change. Without it there is no time left. */
  total?: number;
  /** What is counted; `rows` if left out. */
  unit?: string;
  /** What is being done, in a word or two. */
  note?: string;
}

/** Takes the present state of all the work, in place of the last. It only stores it, so it may be called often. */
export type OnProgress = (...progress: Progress[]) => void;
