/** The names of every topic, group and transactional id. All start with the prefix, so one ACL can cover them. */
export class Names {
  readonly checkpoints: string;
  readonly control: string;
  readonly status: string;
  readonly sourceGroup: string;
  /** An id that `check` may take without fencing a service. */
  readonly checkTransaction: string;

  constructor(private readonly prefix: string) {
    this.checkpoints = `${prefix}.checkpoints`;
    this.control = `${prefix}.control`;
    this.status = `${prefix}.status`;
    this.sourceGroup = `${prefix}.source`;
    this.checkTransaction = `${prefix}.check`;
  }

  changes(pipeline: string): string {
    return `${this.prefix}.${pipeline}.changes`;
  }

  latest(pipeline: string): string {
    return `${this.prefix}.${pipeline}.latest`;
  }

  rejected(pipeline: string): string {
    return `${this.prefix}.${pipeline}.rejected`;
  }

  parked(pipeline: string, sink: string): string {
    return `${this.prefix}.${pipeline}.${sink}.parked`;
  }

  compactorGroup(pipeline: string): string {
    return `${this.prefix}.${pipeline}.compactor`;
  }

  sinkGroup(pipeline: string, sink: string): string {
    return `${this.prefix}.${pipeline}.${sink}`;
  }

  /** The replicas among which a wildcard entry's throttle is divided. No sink's group has as many parts. */
  throttleGroup(entry: string, sink: string): string {
    return `${this.prefix}.${entry}.${sink}.throttle.replicas`;
  }

  sourceTransaction(pipeline: string): string {
    return `${this.prefix}.${pipeline}.source`;
  }

  /** For the owner of one partition in a compactor's or sink's group. */
  partitionTransaction(group: string, partition: number): string {
    return `${group}.${partition}`;
  }
}
