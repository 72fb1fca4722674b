/** Identifies a file's format from its magic bytes, with the `file-type` library. */

import type { Detector } from 'file-type';

/** Detects RF64 and BW64, the variants of WAV with 64-bit sizes, which the library does not know. */
const LARGE_WAV_DETECTOR: Detector = {
  id: 'large-wav',
  async detect(tokenizer) {
    const header = Buffer.alloc(12);
    await tokenizer.peekBuffer(header, { mayBeLess: true });
    return /^(RF64|BW64).{4}WAVE/s.test(header.toString('latin1')) ? { ext: 'wav', mime: 'audio/wav' } : undefined;
  },
};

/** Identifies a file, given as a path or as bytes. Returns its format's standard extension, such as "png". */
export async function detectFileType(file: string | Uint8Array): Promise<string | undefined> {
  const { FileTypeParser } = await import('file-type');
  const parser = new FileTypeParser({ customDetectors: [LARGE_WAV_DETECTOR] });
  return (await (typeof file === 'string' ? parser.fromFile(file) : parser.fromBuffer(file)))?.ext;
}
