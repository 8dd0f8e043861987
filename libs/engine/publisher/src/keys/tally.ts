/** What one version does to a pipeline's keys. */
export interface Tally {
  version: number;
  creates: number;
  deletes: number;
  /** How many more keys have several rows after it. */
  repeated: number;
}

export class Tallies {
  /** Of all versions. It may include rows that were only rewritten, which have no event. */
  updates = 0;
  private readonly byVersion = new Map<number, Tally>();

  of(version: number): Tally {
    let tally = this.byVersion.get(version);
    if (!tally) this.byVersion.set(version, (tally = { version, creates: 0, deletes: 0, repeated: 0 }));
    return tally;
  }

  inOrder(): Tally[] {
    return [...this.byVersion.values()].sort((a, b) => a.version - b.version);
  }
}
