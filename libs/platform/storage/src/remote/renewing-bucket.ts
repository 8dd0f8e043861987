import { Renewing, replace, type Expiring } from '#libs/platform/credentials';
import type { RemoteLocation } from '../location.js';
import type { Bucket, Download, Fault, Head, Page, PageRequest, PartUpload } from './bucket.js';

/** S3 answers 400 to a session that has expired. */
const REFUSALS = [400, 401, 403];

/**
 * A bucket that is read with temporary credentials. It is opened anew with fresh ones in the second half of their life,
 * and when the server refuses them. That happens between two requests, so a long read goes on where it was.
 */
export class RenewingBucket implements Bucket {
  readonly id: string;
  readonly knownToHonourConditions: boolean;
  readonly listsFromStart: boolean | undefined;
  readonly signIn: Bucket['signIn'];

  static async open(openAnew: () => Promise<Expiring<Bucket>>): Promise<RenewingBucket> {
    const renewing = new Renewing<Bucket>();
    const { value: first } = await renewing.get(openAnew);
    return new RenewingBucket(renewing, openAnew, first, (bucket) => bucket);
  }

  private constructor(
    private readonly renewing: Renewing<Bucket>,
    private readonly openAnew: () => Promise<Expiring<Bucket>>,
    /** For what takes no request. */
    private readonly first: Bucket,
    /** This bucket, given the one that the credentials were opened for. */
    private readonly choose: (opened: Bucket) => Bucket,
  ) {
    this.id = first.id;
    this.knownToHonourConditions = first.knownToHonourConditions;
    this.listsFromStart = first.listsFromStart;
    this.signIn = first.signIn;
  }

  head(key: string, signal: AbortSignal): Promise<Head> {
    return this.send((bucket) => bucket.head(key, signal));
  }

  get(key: string, offset: number, length: number | undefined, signal: AbortSignal): Promise<Download> {
    return this.send((bucket) => bucket.get(key, offset, length, signal));
  }

  page(request: PageRequest, signal: AbortSignal): Promise<Page> {
    return this.send((bucket) => bucket.page(request, signal));
  }

  put(key: string, data: Buffer, writeId: string, ifAbsent: boolean, signal: AbortSignal): Promise<void> {
    return this.send((bucket) => bucket.put(key, data, writeId, ifAbsent, signal));
  }

  beginUpload(key: string, writeId: string, signal: AbortSignal): Promise<PartUpload> {
    return this.send((bucket) => bucket.beginUpload(key, writeId, signal));
  }

  delete(key: string, signal: AbortSignal): Promise<void> {
    return this.send((bucket) => bucket.delete(key, signal));
  }

  faultOf(error: unknown): Fault {
    return this.first.faultOf(error);
  }

  fixForDenial(): string {
    return (
      'The credentials came from the catalog. Check that the firewall of the storage admits this machine, and that ' +
      "the catalog's storage credential may read the location."
    );
  }

  sibling(location: RemoteLocation): Bucket | undefined {
    const first = this.first.sibling(location);
    return (
      first && new RenewingBucket(this.renewing, this.openAnew, first, (opened) => opened.sibling(location)!)
    );
  }

  private async send<T>(request: (bucket: Bucket) => Promise<T>): Promise<T> {
    const used = await this.renewing.get(this.openAnew);
    try {
      return await request(this.choose(used.value));
    } catch (error) {
      if (!REFUSALS.includes(this.faultOf(error).status ?? 0)) throw error;
      replace(used);
      const next = await this.renewing.get(this.openAnew);
      if (next === used) throw error;
      return request(this.choose(next.value));
    }
  }
}
