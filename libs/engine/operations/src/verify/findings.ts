import {
  decodeKey,
  decodeScanned,
  strayColumns,
  type DifferenceKind,
  type SchemaCodecs,
} from '#libs/contracts/sink';
import { rowToJson, valueToJson, type Column, type EncodedRow } from '#libs/core/change';

export type { DifferenceKind };

/** Shows the last value of a scanned row that has stray fields, which its other values cannot show. */
const STRAYS: Column = {
  name: '(columns that do not fit the source type)',
  type: { kind: 'array', element: { kind: 'string' } },
};

export interface Sample {
  kind: DifferenceKind;
  /** JSON text, as are the rows. */
  key: string;
  source: string | null;
  sink: string | null;
  /** For `different`: the columns whose values differ, or hold a field that the source lacks. None means that a key occurs more than once in the sink. */
  columns: string[];
}

export interface Verification {
  pipeline: string;
  sink: string;
  sourceVersion: number;
  sourceRows: number;
  sinkRows: number;
  missing: number;
  different: number;
  extra: number;
  /** Rows that differ and have a change on its way. They are not compared. */
  inFlight: number;
  /** Input in the source that cannot become a row, such as a malformed line or a null key. No sink has it. */
  rejected: number;
  /** Why the pipeline's rows, which the sink was compared with, are not known to be the source's. Absent if they are. */
  warnings?: { code: string; message: string }[];
  samples: Sample[];
}

export interface Findings {
  verification: Verification;
  /** The keys that a repair would name, in their Avro form, up to a limit. */
  keys: { wrong: Buffer[]; extra: Buffer[] };
  /** The extra rows whose key is null or not of the source's type, which no delete can name. */
  keyless: number;
}

export function differences({ missing, different, extra }: Verification): number {
  return missing + different + extra;
}

/** `key` is the source's own, where it has the row. `source` is the row as the target would spell it. */
export function sampleOf(
  codecs: SchemaCodecs,
  kind: DifferenceKind,
  key: EncodedRow,
  rows: { source?: EncodedRow; sink?: EncodedRow },
): Sample {
  const { columns } = codecs.schema;
  const [source, sink] = [rows.source, rows.sink].map((row) => row && decodeScanned(codecs, row));
  const differing =
    source && sink
      ? columns.filter(
          ({ name, type }, i) =>
            valueToJson(source[i]!, type) !== valueToJson(sink[i]!, type) ||
            strayColumns(sink, columns).includes(name),
        )
      : [];
  const keyValues = source ? decodeKey(codecs, key) : codecs.schema.key.map((position) => sink![position]!);
  return {
    kind,
    key: rowToJson(keyValues, codecs.key.columns),
    source: source ? rowToJson(source, columns) : null,
    sink: sink ? rowToJson(sink, sink.length > columns.length ? [...columns, STRAYS] : columns) : null,
    columns: differing.map(({ name }) => name),
  };
}
