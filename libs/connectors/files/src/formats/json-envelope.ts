// Objects that wrap their records, as in {"data": […]}. They are walked and never held, so they may be of any size.
import { endOfRun } from './json-value-scan.js';
import { incomplete, UnreadableFile } from './records.js';

const LONGEST_NAME = 1000;
const DEEPEST_PATH = 3;

/** Shows a visitor each character outside strings, down to some depth. A bracket has the depth of what surrounds it. */
class Walker {
  depth = 0;
  /** The last string that was met within that depth, as it is written. */
  name = '';
  private inString = false;
  private escaped = false;

  constructor(private readonly deepest: number) {}

  walk(chunk: string, visit: (char: string, at: number) => void): void {
    for (let at = 0; at < chunk.length; at++) {
      const char = chunk[at]!;
      if (this.inString) {
        this.inString = this.escaped || char !== '"';
        this.escaped = !this.escaped && char === '\\';
        if (!this.inString) continue;
        const end = this.escaped ? at + 1 : endOfRun(chunk, at + 1);
        if (this.depth <= this.deepest && this.name.length < LONGEST_NAME) this.name += chunk.slice(at, end);
        at = end - 1;
        continue;
      }
      if (char <= ' ') continue;
      if (char === '}' || char === ']') this.depth--;
      if (this.depth <= this.deepest) visit(char, at);
      if (char === '{' || char === '[') this.depth++;
      else if (char === '"') [this.inString, this.name] = [true, ''];
    }
  }
}

export interface Outline {
  /** The members of the file's first object. */
  names: string[];
  /** Those that are arrays of objects, or empty arrays. None, unless the object is all that the file holds. */
  lists: { name: string; isEmpty: boolean }[];
  /** The paths to arrays that start with an object, in the first object and the objects within it. */
  paths: string[][];
  /** How many of its members are objects that start with a number for a name. */
  indexed: number;
  /** The object is all that the file holds. */
  isAlone: boolean;
}

/** It reads no further than the first value. */
export async function outlineOf(chunks: AsyncIterable<string>): Promise<Outline> {
  const walker = new Walker(DEEPEST_PATH + 1);
  const outline: Outline = { names: [], lists: [], paths: [], indexed: 0, isAlone: true };
  /** The name of the present member at each depth, up to the first array. */
  const path: string[] = [];
  let before = '';
  const visit = (char: string): void => {
    const { depth, name } = walker;
    if (depth === 0 && char !== '}') outline.isAlone &&= before === '' && char === '{';
    if (!outline.isAlone || outline.names.length >= LONGEST_NAME) return;
    if (char === ':' && path.length >= depth - 1) {
      if (depth === 1) outline.names.push(name);
      if (depth === 2 && path.length === 1 && /^\d+$/.test(name)) outline.indexed++;
      path.splice(depth - 1, Infinity, name);
    }
    if (before === '1[' && (char === '{' || char === ']'))
      outline.lists.push({ name: outline.names.at(-1)!, isEmpty: char === ']' });
    if (char === '{' && before === `${path.length}[` && outline.paths.length < LONGEST_NAME)
      outline.paths.push([...path]);
    before = depth + char;
  };
  for await (const chunk of chunks) {
    walker.walk(chunk, visit);
    if (!outline.isAlone) return { ...outline, lists: [] };
  }
  return outline;
}

/** The text of what each object holds at a dotted path. Of the rest only the line ends stay, so lines keep their numbers. */
export async function* unwrap(chunks: AsyncIterable<string>, path: string): AsyncGenerator<string> {
  const cutter = new PathCutter(path);
  for await (const chunk of chunks) yield cutter.cut(chunk);
  cutter.finish();
}

class PathCutter {
  private readonly steps: string[];
  private readonly walker: Walker;
  /** How many steps of the path lead to the present object. */
  private entered = 0;
  private isNext = false;
  private isInside = false;
  private isFound = false;

  constructor(private readonly path: string) {
    this.steps = path.split('.');
    this.walker = new Walker(this.steps.length);
  }

  cut(chunk: string): string {
    let kept = '';
    let from = 0;
    const keepUpTo = (end: number, whole: boolean): void => {
      const text = chunk.slice(from, end);
      kept += whole ? text : text.replace(/[^\r\n]+/g, ' ');
      from = end;
    };
    this.walker.walk(chunk, (char, at) => {
      const wasInside = this.isInside;
      this.follow(char);
      if (this.isInside !== wasInside) keepUpTo(at + Number(wasInside), wasInside);
    });
    keepUpTo(chunk.length, this.isInside);
    return kept;
  }

  finish(): void {
    if (this.walker.depth > 0) throw incomplete('a bracket is never closed');
  }

  private follow(char: string): void {
    const { depth, name } = this.walker;
    if (this.isInside) this.isInside = false;
    else if (this.isNext) {
      this.isNext = false;
      if (depth < this.steps.length) this.entered += Number(char === '{');
      else {
        this.isInside = char === '{' || char === '[';
        this.isFound ||= this.isInside || char === 'n';
      }
    } else if (char === ':') this.isNext = depth === this.entered + 1 && name === this.steps[this.entered];
    else if (char === '}' || char === ']') {
      if (depth <= 0) this.leaveObject();
      else if (depth === this.entered) this.entered--;
    }
  }

  private leaveObject(): void {
    if (!this.isFound) {
      const reason = `It has no records under "${this.path}". Fix the file, or set records to where they are.`;
      throw new UnreadableFile('FILE_UNREADABLE', reason);
    }
    this.isFound = false;
  }
}
