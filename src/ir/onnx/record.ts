/**
 * Reads and writes the *record*: a JSON metadata entry in each model that Kenosis writes. It holds the target and how
 * the inputs were preprocessed, so that `validate`, `bench` and `inspect` need not be told again.
 */

import { checkOptions } from '../../common/api/check-options.js';
import type { ModelRecord } from '../../common/api/measures.js';
import { KenosisError } from '../../common/errors.js';
import { parseJson } from '../../common/json.js';
import { VERSION } from '../../common/version.js';
import type { Graph } from '../graph/graph.js';

const METADATA_KEY = 'kenosis';
/** The version of the record's JSON layout that this release writes. Records with a higher version are refused. */
const RECORD_FORMAT = 1;

/** Stores the record in a graph's metadata, replacing any earlier one. */
export function writeKenosisMetadata(graph: Graph, fields: Omit<ModelRecord, 'format' | 'version'>): void {
  graph.metadata.set(METADATA_KEY, JSON.stringify({ format: RECORD_FORMAT, version: VERSION, ...fields }));
}

/** Whether a graph has a record, which means that Kenosis wrote it. */
export function hasKenosisMetadata(graph: Graph): boolean {
  return graph.metadata.has(METADATA_KEY);
}

function isLayerEntry({ name, operator, scheme, node = '' }: NonNullable<ModelRecord['layers']>[number]): boolean {
  return [name, operator, scheme, node].every((field) => typeof field === 'string');
}

/**
 * Returns a graph's record, or null if it has none.
 * @param name The model's name in error messages.
 * @throws If the record is damaged, or has a later format.
 */
export function readKenosisMetadata(graph: Graph, name: string): ModelRecord | null {
  const text = graph.metadata.get(METADATA_KEY);
  if (text === undefined) return null;
  let record: ModelRecord;
  try {
    record = Object(parseJson(text));
    if (!Number.isInteger(record.format)) throw new Error('no format');
    if (record.format <= RECORD_FORMAT && !(record.layers ?? []).every(isLayerEntry)) throw new Error('bad layers');
    // The recorded values are later used as options, so they must pass the same validation.
    if (record.format <= RECORD_FORMAT)
      checkOptions({ ...record.preprocessing, inputs: record.inputs, sampleRate: record.sampleRate });
  } catch (error) {
    throw new KenosisError(
      'invalid-model',
      `${name} has a damaged "${METADATA_KEY}" metadata entry. Quantize it again.`,
      error,
    );
  }
  if (record.format > RECORD_FORMAT) {
    throw new KenosisError(
      'unsupported-model',
      `${name} was written by a later Kenosis (record format ${record.format}). Upgrade Kenosis.`,
    );
  }
  return record;
}
