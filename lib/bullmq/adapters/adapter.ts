import type { Batch } from '../../protocol/batch.js';
import type { HostEvent, RemoteRunSpec } from '../wire.js';

/** Up to version 3, results come one by one. */
export type OlderEvent = HostEvent | { type: 'results'; results: Buffer; pid: number | undefined };

/** Encodes the reports of one batch, which it is given in order. */
export type ReportEncoder = (number: number, events: HostEvent[]) => Buffer;

/** How to talk to a peer of one version of the wire. Nothing outside this folder knows how the versions differ. */
export interface WireAdapter {
  readonly version: number;
  /** What the run's hash holds for an unclaimed batch that hosts of this version and later ones may claim. */
  readonly openMark: string;
  /** The field of the run's hash in which such a peer keeps or expects the spec. */
  readonly specField: string;
  /** Tasks up to this size travel inside their job. */
  readonly maxInlineBytes: number;
  /** Whether the peer can put together a large value that comes in pieces. */
  readonly takesPieces: boolean;
  /** Whether a host heeds `batchMs`. One that does not would cut longer batches short. */
  readonly takesLongBatches: boolean;
  /** Whether a client shows a host's warnings. */
  readonly takesWarnings: boolean;
  /** Whether a batch may hold the records of several files. */
  readonly spansFiles: boolean;
  /** This and `encodeBatch` throw an error that names both versions, if such a host would not understand. */
  encodeSpec(spec: RemoteRunSpec): Buffer;
  encodeBatch(batch: Batch): Buffer;
  decodeBatch(bytes: Buffer): Batch;
  createReportEncoder(): ReportEncoder;
  /** Turns an event from such a host into one of the current version. */
  readEvent(event: OlderEvent): HostEvent;
}
