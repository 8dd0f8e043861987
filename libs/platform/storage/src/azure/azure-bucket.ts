import type { BlobItem, ContainerClient, Metadata } from '@azure/storage-blob';
import type { Readable } from 'node:stream';
import type { RemoteLocation } from '../location.js';
import {
  WRITE_ID,
  plainEtag,
  type Bucket,
  type Download,
  type Fault,
  type Head,
  type Page,
  type PageRequest,
  type PartUpload,
  type Verb,
} from '../remote/bucket.js';
import { blobHost, type AzureAccount } from './azure-account.js';

const SAS_PERMISSIONS: Record<Verb, string> = {
  read: 'read (r)',
  list: 'list (l)',
  write: 'create and write (cw)',
  delete: 'delete (d)',
};

export class AzureBucket implements Bucket {
  readonly id: string;
  readonly knownToHonourConditions = true;
  readonly listsFromStart: boolean;
  private readonly container: ContainerClient;

  constructor(
    private readonly account: AzureAccount,
    private readonly name: string,
  ) {
    this.container = account.service.getContainerClient(name);
    this.id = this.container.url.split('?')[0]!;
    // OneLake skips files that follow `startFrom`, so it is used only in Azure Storage proper.
    this.listsFromStart = !new URL(this.id).hostname.includes('.blob.core.');
  }

  async head(key: string, abortSignal: AbortSignal): Promise<Head> {
    const blob = await this.container.getBlobClient(key).getProperties({ abortSignal });
    return {
      size: blob.contentLength!,
      modifiedMs: blob.lastModified!.getTime(),
      etag: plainEtag(blob.etag),
      writeId: blob.metadata?.[WRITE_ID],
      isFolder: marksFolder(blob.metadata),
    };
  }

  async get(
    key: string,
    offset: number,
    length: number | undefined,
    abortSignal: AbortSignal,
  ): Promise<Download> {
    const blob = await this.container
      .getBlobClient(key)
      .download(offset, length, { abortSignal, maxRetryRequests: 0 });
    return {
      body: blob.readableStreamBody as Readable,
      etag: plainEtag(blob.etag),
      length: blob.contentLength!,
      isRange: blob.contentRange !== undefined,
      isFolder: marksFolder(blob.metadata),
    };
  }

  async page(
    { prefix, recursive, startAfter, token, size }: PageRequest,
    abortSignal: AbortSignal,
  ): Promise<Page> {
    // A hierarchical namespace has an order of its own for "/", so skipping could lose the files of subfolders.
    const canSkip = !recursive && startAfter?.startsWith(prefix) && !this.listsFromStart;
    const options = { prefix: prefix || undefined, includeMetadata: true, abortSignal };
    const blobs =
      recursive || canSkip
        ? this.container.listBlobsFlat({ ...options, startFrom: canSkip && !token ? startAfter : undefined })
        : this.container.listBlobsByHierarchy('/', options);
    const { value: page } = await blobs.byPage({ continuationToken: token, maxPageSize: size }).next();
    const files = (page.segment.blobItems as BlobItem[])
      .filter(({ metadata }) => !marksFolder(metadata))
      .map(({ name, properties }) => ({
        path: name,
        size: properties.contentLength!,
        modifiedMs: properties.lastModified.getTime(),
        etag: plainEtag(properties.etag),
      }));
    const folders = (page.segment.blobPrefixes as { name: string }[] | undefined)?.map(({ name }) => name);
    return { files, folders, token: page.continuationToken || undefined };
  }

  async put(
    key: string,
    data: Buffer,
    writeId: string,
    ifAbsent: boolean,
    abortSignal: AbortSignal,
  ): Promise<void> {
    const conditions = ifAbsent ? { ifNoneMatch: '*' } : {};
    await this.container
      .getBlockBlobClient(key)
      .upload(data, data.length, { conditions, metadata: { [WRITE_ID]: writeId }, abortSignal });
  }

  async beginUpload(key: string, writeId: string): Promise<PartUpload> {
    const blob = this.container.getBlockBlobClient(key);
    const blocks: string[] = [];
    return {
      async put(number, data, abortSignal): Promise<void> {
        const block = Buffer.from(writeId + String(number).padStart(6, '0')).toString('base64');
        await blob.stageBlock(block, data, data.length, { abortSignal });
        blocks[number - 1] = block;
      },
      async finish(abortSignal): Promise<void> {
        await blob.commitBlockList(blocks, { metadata: { [WRITE_ID]: writeId }, abortSignal });
      },
      // Azure discards uncommitted blocks by itself.
      abandon: () => Promise.resolve(),
    };
  }

  async delete(key: string, abortSignal: AbortSignal): Promise<void> {
    await this.container.getBlobClient(key).delete({ abortSignal });
  }

  faultOf(error: unknown): Fault {
    const { statusCode, code, details } = error as {
      statusCode?: number;
      code?: string;
      details?: { errorCode?: string };
    };
    return { status: statusCode, code: details?.errorCode ?? code };
  }

  get signIn(): AzureAccount['signIn'] {
    return this.account.signIn;
  }

  fixForDenial(verb: Verb): string {
    const { authType, name } = this.account;
    const role = `Storage Blob Data ${verb === 'read' || verb === 'list' ? 'Reader' : 'Contributor'}`;
    const firewall = 'and that the account’s firewall admits this machine.';
    if (authType === 'anonymous') return `Give storage.auth, for an identity with the role "${role}".`;
    if (authType === 'sas')
      return `Check that the SAS is current and has the permission ${SAS_PERMISSIONS[verb]}, ${firewall}`;
    if (authType === 'key' || authType === 'connectionString') {
      return `Check that the key is current for account ${name}, that shared keys are allowed there, ${firewall}`;
    }
    return `Check that the identity has the role "${role}" on container ${this.name}, ${firewall}`;
  }

  sibling({ host, bucket }: RemoteLocation): Bucket | undefined {
    const { name, host: own } = this.account;
    const isSame = !host || (own?.includes('.') ? blobHost(host) === own : host.split('.')[0] === name);
    if (!isSame) return undefined;
    return bucket === this.name ? this : new AzureBucket(this.account, bucket);
  }
}

/** Data Lake Storage Gen2 shows each folder as an empty blob with this mark. */
function marksFolder(metadata: Metadata | undefined): boolean {
  return Object.entries(metadata ?? {}).some(
    ([name, value]) => /^hdi_isfolder$/i.test(name) && /^true$/i.test(value),
  );
}
