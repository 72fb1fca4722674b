/**
 * Turns audio files into data set items: each file is decoded, resampled and cut into windows, and each window becomes
 * one model input.
 *
 * A "window" is a fixed-length stretch of a file, and a "clip" is the waveform in it, which is shorter at the file's
 * end. Lengths in "samples" count points of the waveform.
 */

import { readFile } from 'node:fs/promises';
import { basename, extname, join } from 'node:path';
import type { NamedTensors } from '../../backends/runtime/session.js';
import { describeError, KenosisError } from '../../common/errors.js';
import { writeScratchFile } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import type { Value } from '../../ir/graph/node.js';
import { bytesOf, castValues, type TensorData } from '../../ir/graph/tensor.js';
import type { DatasetItem } from '../dataset.js';
import type { SampleFile, SourceFile } from '../files/sources.js';
import { describeInput, inputType } from '../inputs.js';
import { isMaskName } from '../text/texts.js';
import { type AudioInputSpec, findTimeAxis } from './audio-input.js';
import { decodeWaveform, FFMPEG_CONVERSION_COMMAND, splitIntoWindows } from './decode.js';
import { AUDIO_WINDOW_DEFAULTS } from './defaults.js';
import { computeLogMel, normalizeWaveform } from './log-mel.js';

/** Converts a clip to the model's audio input: a zero-padded waveform or a log-mel spectrogram. */
async function computeFeatures(clip: Float32Array, spec: AudioInputSpec): Promise<TensorData> {
  const { input, sampleRate, logMel, minSamples } = spec;
  const type = inputType(input);
  // A clip shorter than `minSamples` is padded with zeros. If `spec.normalizes`, the clip is first brought to zero mean
  // and unit variance.
  const waveform = new Float32Array(Math.max(minSamples, clip.length));
  waveform.set(spec.normalizes ? normalizeWaveform(clip) : clip);
  const values = logMel ? await computeLogMel(waveform, sampleRate, logMel) : waveform;
  const dims = logMel
    ? [1, logMel.bandCount, values.length / logMel.bandCount]
    : (input.declared?.dims ?? [1, 1]).map((_, axis) => (axis === findTimeAxis(input) ? waveform.length : 1));
  return { type, dims, data: castValues(type, values) };
}

/** Builds an auxiliary input from a clip's length before and after padding, in samples or spectrogram frames. */
type AuxiliaryInputBuilder = (unpaddedLength: number, paddedLength: number) => TensorData;

/** Recognizes an input by its name as the audio's mask, length or sample rate. Throws for any other input. */
function createAuxiliaryInputBuilder(input: Value, { sampleRate }: AudioInputSpec): AuxiliaryInputBuilder {
  const type = inputType(input);
  const singleValue = (value: number): TensorData => ({
    type,
    dims: input.declared?.dims?.map(() => 1) ?? [1],
    data: castValues(type, [value]),
  });
  if (isMaskName(input.name))
    return (unpaddedLength, paddedLength) => ({
      type,
      dims: [1, paddedLength],
      data: castValues(type, new Uint8Array(paddedLength).fill(1, 0, unpaddedLength)),
    });
  if (/len(gth)?s?$/i.test(input.name)) return (unpaddedLength) => singleValue(unpaddedLength);
  if (/^(sr|sampl(e|ing)_rate)$/i.test(input.name)) return () => singleValue(sampleRate);
  const remedy = `Pass --input ${input.name}=VALUE, or give the samples as .npz files`;
  throw new KenosisError('invalid-option', `Audio cannot fill the model's input ${describeInput(input)}. ${remedy}.`);
}

/** Drops the audio files whose format is unsupported, with a warning. Throws if that leaves none. */
export function filterDecodableAudio(files: readonly SourceFile[], job: Job): SourceFile[] {
  const unsupported = files.filter(({ kind }) => kind === 'unsupported audio');
  if (!unsupported.length) return [...files];
  const formats = [...new Set(unsupported.map(({ name }) => extname(name).slice(1).toUpperCase()))].join(', ');
  const example = unsupported[0].name;
  const problem = `${unsupported.length} of the audio files cannot be decoded (${formats}), such as ${example}`;
  const command = FFMPEG_CONVERSION_COMMAND.replace('IN', () => JSON.stringify(basename(example)));
  const message = `${problem}. Convert each: ${command}`;
  if (unsupported.length === files.length) throw new KenosisError('invalid-data', message);
  job.warn(message);
  return files.filter(({ kind }) => kind === 'audio');
}

/** The options of `openAudioItems`. */
export interface AudioItemOptions {
  spec: AudioInputSpec;
  /** The model's inputs besides the audio, such as a mask, which are derived from each window. */
  otherInputs: readonly Value[];
  /** The number of windows to aim for from all the files together. Each readable file gives at least one regardless. */
  maxWindows: number;
  /** A temporary folder for the decoded windows, so that each file is decoded once and none stays in memory. */
  folder: string;
  job: Job;
}

/**
 * Cuts windows from the start of each file, and creates an item for each window. Also returns the names of the damaged
 * files that were skipped.
 *
 * @throws KenosisError if no file can be read.
 */
export async function openAudioItems(
  files: readonly SampleFile[],
  { spec, otherInputs, maxWindows, folder, job }: AudioItemOptions,
): Promise<{ items: DatasetItem[]; skipped: string[] }> {
  const { input, sampleRate, windowSamples, logMel } = spec;
  const builders = otherInputs.map((other) => ({ name: other.name, build: createAuxiliaryInputBuilder(other, spec) }));
  const loadWindow = async (path: string): Promise<NamedTensors> => {
    const clip = new Float32Array(new Uint8Array(await readFile(path)).buffer);
    const features = await computeFeatures(clip, spec);
    const paddedLength = logMel ? features.dims[2] : features.data.length;
    const unpaddedLength = Math.min(paddedLength, Math.ceil(clip.length / (logMel?.hopLength ?? 1)));
    return {
      [input.name]: features,
      ...Object.fromEntries(builders.map(({ name, build }) => [name, build(unpaddedLength, paddedLength)])),
    };
  };

  const items: DatasetItem[] = [];
  const skipped: string[] = [];
  for (const [fileIndex, file] of files.entries()) {
    // The windows that are still needed are shared equally among the remaining files. Each file gives at least one.
    const windowQuota = Math.ceil((maxWindows - items.length) / (files.length - fileIndex));
    const fileItems: DatasetItem[] = [];
    try {
      for await (const clip of splitIntoWindows(decodeWaveform(file.path, sampleRate), windowSamples)) {
        await job.reportProgress('Reading audio', fileIndex, files.length);
        const windowIndex = fileItems.length;
        const isTooShort = clip.length < AUDIO_WINDOW_DEFAULTS.minLastWindowFraction * windowSamples;
        if (windowIndex > 0 && (windowIndex >= windowQuota || isTooShort)) break;
        const path = join(folder, `${fileIndex}-${windowIndex}`);
        writeScratchFile(path, bytesOf(clip));
        const startSeconds = Number(((windowIndex * windowSamples) / sampleRate).toFixed(3));
        const name = windowIndex > 0 ? `${file.name} from ${startSeconds} s` : file.name;
        fileItems.push({ name, seconds: clip.length / sampleRate, load: () => loadWindow(path) });
      }
      items.push(...fileItems);
    } catch (error) {
      job.throwIfAborted();
      if (error instanceof KenosisError) throw error;
      skipped.push(file.name);
      job.warn(`Skipped ${file.name}: ${describeError(error)}.`);
    }
  }
  if (items.length) return { items, skipped };
  const problem = `None of the audio files could be read, such as ${files[0].name}`;
  throw new KenosisError('invalid-data', `${problem}. Copy or download them again.`);
}
