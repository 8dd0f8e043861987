import { awsRegion, SignIn } from '#libs/platform/credentials';
import { S3, type CompletedPart, type CreateMultipartUploadRequest } from '@aws-sdk/client-s3';
import { createHash } from 'node:crypto';
import type { Readable } from 'node:stream';
import { badOptions } from '../errors.js';
import type { RemoteLocation } from '../location.js';
import type { StorageAuth, StorageOptions } from '../options.js';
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
import { DirectReads, type Answer } from './direct-reads.js';
import { signingOf } from './s3-signing.js';

const ACTIONS: Record<Verb, string> = {
  // Without the right to list, S3 answers 403 for a file that does not exist.
  read: 's3:GetObject and s3:ListBucket',
  list: 's3:ListBucket',
  write: 's3:PutObject',
  delete: 's3:DeleteObject',
};

export class S3Bucket implements Bucket {
  readonly id: string;
  readonly knownToHonourConditions: boolean;

  static open(location: RemoteLocation, options: StorageOptions): S3Bucket {
    const { env } = process;
    const endpoint = options.endpoint ?? (env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || undefined);
    if (options.account) throw badOptions(location.origin, 'account is for Azure. Leave it out');
    // The SDK's notice about its own later releases would land among the JSON log lines.
    env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
    const signIn = new SignIn<StorageAuth>(options.auth ?? { type: 'default' });
    const named = 'region' in signIn.settings ? signIn.settings.region : undefined;
    const region = awsRegion({ region: options.region ?? named }) ?? 'us-east-1';
    const client = new S3({
      ...signingOf(signIn, location, region, endpoint),
      endpoint,
      ignoreConfiguredEndpointUrls: true,
      region,
      followRegionRedirects: true,
      forcePathStyle: options.pathStyle ?? endpoint !== undefined,
      maxAttempts: 1,
      // Many servers other than Amazon's refuse the newer checksum headers, so writes carry Content-MD5.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      expectContinueHeader: false,
    });
    return new S3Bucket(client, new DirectReads(client), signIn, options.kmsKeyId, endpoint, location.bucket);
  }

  private constructor(
    private readonly client: S3,
    private readonly reads: DirectReads,
    readonly signIn: SignIn<StorageAuth>,
    private readonly kmsKeyId: string | undefined,
    private readonly endpoint: string | undefined,
    private readonly name: string,
  ) {
    this.id = endpoint
      ? `${new URL(endpoint).origin}${new URL(endpoint).pathname.replace(/\/$/, '')}/${name}`
      : `s3://${name}`;
    this.knownToHonourConditions = endpoint === undefined;
  }

  async head(Key: string, abortSignal: AbortSignal): Promise<Head> {
    const answer = await this.reads.send('HEAD', this.name, Key, undefined, abortSignal);
    if (answer) return headOf(answer);
    const object = await this.client.headObject({ Bucket: this.name, Key }, { abortSignal });
    return {
      size: object.ContentLength!,
      modifiedMs: object.LastModified!.getTime(),
      etag: plainEtag(object.ETag),
      writeId: object.Metadata?.[WRITE_ID],
      isFolder: false,
    };
  }

  async get(
    Key: string,
    offset: number,
    length: number | undefined,
    abortSignal: AbortSignal,
  ): Promise<Download> {
    const last = length === undefined ? '' : offset + length - 1;
    const Range = offset > 0 || length !== undefined ? `bytes=${offset}-${last}` : undefined;
    const answer = await this.reads.send('GET', this.name, Key, Range, abortSignal);
    if (answer) return downloadOf(answer);
    const object = await this.client.getObject({ Bucket: this.name, Key, Range }, { abortSignal });
    const body = object.Body as Readable;
    return {
      body,
      etag: plainEtag(object.ETag),
      length: object.ContentLength!,
      isRange: object.ContentRange !== undefined,
      isFolder: false,
    };
  }

  async page(
    { prefix, recursive, startAfter, token, size }: PageRequest,
    abortSignal: AbortSignal,
  ): Promise<Page> {
    const page = await this.client.listObjectsV2(
      {
        Bucket: this.name,
        Prefix: prefix,
        Delimiter: recursive ? undefined : '/',
        StartAfter: token ? undefined : startAfter,
        ContinuationToken: token,
        MaxKeys: size,
      },
      { abortSignal },
    );
    if (page.IsTruncated === undefined || (page.IsTruncated && !page.NextContinuationToken)) {
      throw new Error('the answer is not a whole page of a listing');
    }
    const files = (page.Contents ?? []).map((object) => ({
      path: object.Key!,
      size: object.Size!,
      // A HEAD gives whole seconds, and a file should have one time however it was found.
      modifiedMs: Math.floor(object.LastModified!.getTime() / 1000) * 1000,
      etag: plainEtag(object.ETag),
    }));
    const folders = page.CommonPrefixes?.map(({ Prefix }) => Prefix!);
    return { files, folders, token: page.IsTruncated ? page.NextContinuationToken : undefined };
  }

  async put(
    Key: string,
    Body: Buffer,
    writeId: string,
    ifAbsent: boolean,
    abortSignal: AbortSignal,
  ): Promise<void> {
    const IfNoneMatch = ifAbsent ? '*' : undefined;
    await this.client.putObject(
      { ...this.newObject(Key, writeId), ...checksummed(Body), IfNoneMatch },
      { abortSignal },
    );
  }

  async beginUpload(Key: string, writeId: string, abortSignal: AbortSignal): Promise<PartUpload> {
    const { client, name: Bucket } = this;
    const { UploadId } = await client.createMultipartUpload(this.newObject(Key, writeId), { abortSignal });
    const upload = { Bucket, Key, UploadId };
    const Parts: CompletedPart[] = [];
    return {
      async put(PartNumber, Body, abortSignal): Promise<void> {
        const { ETag } = await client.uploadPart(
          { ...upload, PartNumber, ...checksummed(Body) },
          { abortSignal },
        );
        Parts[PartNumber - 1] = { PartNumber, ETag };
      },
      async finish(abortSignal): Promise<void> {
        await client.completeMultipartUpload({ ...upload, MultipartUpload: { Parts } }, { abortSignal });
      },
      async abandon(abortSignal): Promise<void> {
        await client.abortMultipartUpload(upload, { abortSignal });
      },
    };
  }

  async delete(Key: string, abortSignal: AbortSignal): Promise<void> {
    await this.client.deleteObject({ Bucket: this.name, Key }, { abortSignal });
  }

  faultOf(error: unknown): Fault {
    const { name, code, $metadata } = error as {
      name?: string;
      code?: string;
      $metadata?: { httpStatusCode?: number };
    };
    return { status: $metadata?.httpStatusCode, code: code ?? (name === 'Error' ? undefined : name) };
  }

  fixForDenial(verb: Verb, { code }: Fault): string {
    if (code === 'CredentialsProviderError')
      return 'No AWS credentials were found. Give storage.auth, or a role to this machine or pod.';
    const kms =
      this.kmsKeyId && verb === 'write' ? ', and kms:GenerateDataKey and kms:Decrypt on the key' : '';
    return `Check that the credentials are current and allow ${ACTIONS[verb]} on bucket ${this.name}${kms}.`;
  }

  sibling({ bucket }: RemoteLocation): Bucket {
    const { client, reads, signIn, kmsKeyId, endpoint } = this;
    return bucket === this.name ? this : new S3Bucket(client, reads, signIn, kmsKeyId, endpoint, bucket);
  }

  private newObject(Key: string, writeId: string): CreateMultipartUploadRequest {
    const object = { Bucket: this.name, Key, Metadata: { [WRITE_ID]: writeId } };
    return this.kmsKeyId
      ? { ...object, ServerSideEncryption: 'aws:kms', SSEKMSKeyId: this.kmsKeyId }
      : object;
  }
}

function headOf({ headers, body }: Answer): Head {
  // Until it is read, its connection serves no other request.
  body.on('error', () => undefined).resume();
  const modifiedMs = Date.parse(headers['last-modified'] ?? '');
  if (Number.isNaN(modifiedMs)) throw new Error('the answer does not say when the file was written');
  return {
    size: Number(headers['content-length']),
    modifiedMs,
    etag: plainEtag(headers.etag),
    writeId: headers[`x-amz-meta-${WRITE_ID}`],
    isFolder: false,
  };
}

function downloadOf({ headers, body }: Answer): Download {
  return {
    body,
    etag: plainEtag(headers.etag),
    length: Number(headers['content-length']),
    isRange: 'content-range' in headers,
    isFolder: false,
  };
}

/** The server refuses a body that was damaged on the way. A bucket with Object Lock takes none without a checksum. */
function checksummed(Body: Buffer): { Body: Buffer; ContentMD5: string } {
  return { Body, ContentMD5: createHash('md5').update(Body).digest('base64') };
}
