import { checkOptions } from '../../common/api/check-options.js';
import type { ModelRecord } from '../../common/api/measures.js';
import { KenosisError } from '../../common/errors.js';
import { parseJson } from '../../common/json.js';
import { VERSION } from '../../common/version.js';
import type { Graph } from '../graph/graph.js';

const KEY = 'kenosis';
const FORMAT = 1;

export function writeRecord(graph: Graph, fields: Omit<ModelRecord, 'format' | 'version'>): void {
  graph.metadata.set(KEY, JSON.stringify({ format: FORMAT, version: VERSION, ...fields }));
}

export function hasRecord(graph: Graph): boolean {
  return graph.metadata.has(KEY);
}

export function readRecord(graph: Graph, name: string): ModelRecord | null {
  const text = graph.metadata.get(KEY);
  if (text === undefined) return null;
  let record: ModelRecord;
  try {
    record = Object(parseJson(text));
    if (!Number.isInteger(record.format)) throw new Error('no format');
    if (record.format <= FORMAT)
      checkOptions({ ...record.preprocessing, inputs: record.inputs, sampleRate: record.sampleRate });
  } catch (error) {
    throw new KenosisError('invalid-model', `${name} has a damaged "${KEY}" metadata entry. Quantize it again.`, error);
  }
  if (record.format > FORMAT) {
    throw new KenosisError(
      'unsupported-model',
      `${name} was written by a later Kenosis (record format ${record.format}). Upgrade Kenosis.`,
    );
  }
  return record;
}
